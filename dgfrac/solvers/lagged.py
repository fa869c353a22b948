"""A preconditioner of single-level size for all stages, kept while the shift drifts."""

import math

import numpy as np
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.solvers.options import Options
from dgfrac.solvers.preconditioners import candidates, preconditioner
from dgfrac.solvers.stats import Stats
from dgfrac.space.assembly.operators import SAME_PATTERN
from dgfrac.space.assembly.semidiscrete import SemiDiscrete

_MOST_DRIFT = 10.0  # of the shift, as a factor
_SETUP_COST = 50  # in applications of S


class Lagged:
    """S ≈ (γM + J)⁻¹, set up again once its age has cost as much as a set-up does.

    For the coupling W it applies S + (γ²W⁻¹ − γ) ⊗ SMS, the blended iteration of Brugnano and
    Magherini. That is exact for the stiffest and the slowest modes.

    Attributes:
        shift: The γ that suits the present equations.
    """

    def __init__(self, system: SemiDiscrete, options: Options, stats: Stats) -> None:
        self._system, self._work, self._options, self._stats = system, system.work, options, stats
        self._padded_mass = system.padded_mass()
        self._matrix = self._work.own(self._padded_mass.duplicate())
        self._candidates = candidates(system, options)
        self._kind, self._spoilt = 0, False
        self._pc = preconditioner(system, self._matrix, self._candidates[0], options)
        self._gamma, self._revision = math.nan, -1
        self._usual_iterations, self._wasted = 0, 0

    def aim(self, coupling: Array, jacobian: PETSc.Mat) -> None:
        """Turn to new equations. Nothing is set up until `prepare` is called."""
        self._coupling, self._jacobian = coupling, jacobian
        self.shift = math.exp(np.linalg.slogdet(coupling)[1] / len(coupling))
        steady = self._system.steady and self._revision == self._system.revision
        self._fresh = steady and abs(self.shift / self._gamma - 1) < 1e-9

    def prepare(self, *, afresh: bool) -> None:
        near = self._gamma / _MOST_DRIFT < self.shift < self._gamma * _MOST_DRIFT
        if not self._fresh and (afresh or not near or self._wasted > _SETUP_COST):
            self._set_up()
        inverse = np.linalg.inv(self._coupling)
        self._blend = self._gamma * (self._gamma * inverse - np.eye(len(inverse)))

    def apply(self, residuals: Array) -> Array:
        apply = self._work.apply
        first = apply(self._pc.apply, residuals)
        if len(residuals) == 1:
            return first
        return first + apply(self._pc.apply, self._blend @ apply(self._system.mass.mult, first))

    def note(self, iterations: int) -> None:
        """Count what a solve took beyond the last one with a fresh S."""
        if self._fresh:
            self._usual_iterations = iterations
        self._wasted += max(iterations - self._usual_iterations, 0) * (2 * len(self._coupling) - 1)

    def strengthen(self, *, at_any_cost: bool) -> bool:
        """After a failure: set S up afresh or, if it is fresh, take the next kind, if any."""
        self._spoilt = True
        if self._fresh:
            last = self._kind + 1 == len(self._candidates)
            if last or not at_any_cost or not math.isfinite(self._matrix.norm()):
                return False
            self._take(self._kind + 1)
        self._set_up()
        return True

    def start_over(self) -> None:
        """Go back to the cheapest kind, since the step has failed whatever the solver."""
        if self._spoilt:
            self._take(0)
            self._gamma, self._spoilt = math.nan, False

    def _take(self, kind: int) -> None:
        self._pc.reset()
        self._kind, settings = kind, self._candidates[kind]
        self._pc = preconditioner(self._system, self._matrix, settings, self._options)

    def _set_up(self) -> None:
        self._jacobian.copy(self._matrix, SAME_PATTERN)
        self._matrix.axpy(self.shift, self._padded_mass, SAME_PATTERN)
        self._pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self._pc.setUp()
        self._gamma, self._revision = self.shift, self._system.revision
        self._fresh, self._wasted = True, 0
        self._stats.factorizations += 1

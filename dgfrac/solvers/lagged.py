"""A preconditioner of single-level size for all stages, kept while the shift drifts."""

import math

import numpy as np
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.solvers.options import Options
from dgfrac.solvers.preconditioners import candidates, preconditioner
from dgfrac.solvers.stage_operator import StageOperator
from dgfrac.solvers.stats import Stats
from dgfrac.space.assembly.operators import SAME_PATTERN

_MOST_DRIFT = 10.0  # of the shift, as a factor
_SETUP_COST = 50  # in applications of S


class Lagged:
    """S ≈ (Σⱼ γⱼMⱼ + J)⁻¹, set up again once its age has cost as much as a set-up does.

    For the couplings Wⱼ it applies S + Σⱼ (γⱼ²Wⱼ⁻¹ − γⱼ) ⊗ SMⱼS, the blended iteration of Brugnano
    and Magherini. With one term in each row, that is exact for the stiffest and the slowest modes.

    Attributes:
        shifts: The γⱼ that suit the present equations.
    """

    def __init__(self, operator: StageOperator, options: Options, stats: Stats) -> None:
        self._operator, self._system, self._work = operator, operator.system, operator.work
        self._options, self._stats, self._middle = options, stats, operator.stages // 2
        self._matrix = self._system.new_matrix()
        self._candidates = candidates(self._system, options)
        self._kind, self._has_failed = 0, False
        self._pc = preconditioner(self._system, self._matrix, self._candidates[0], options)
        self._gammas, self._revision = np.full(len(operator.masses), np.nan), -1
        self._usual_iterations, self._wasted = 0, 0

    def aim(self) -> None:
        """Turn to new equations. Nothing is set up until `prepare` is called."""
        operator = self._operator
        self.shifts = np.exp(np.linalg.slogdet(operator.couplings)[1] / operator.stages)
        self._fresh = self._revision == operator.revision and self._drift() < 1e-9

    def prepare(self, *, afresh: bool) -> None:
        near = self._drift() < math.log(_MOST_DRIFT)
        if not self._fresh and (afresh or not near or self._wasted > _SETUP_COST):
            self._set_up()
        gammas, inverses = self._gammas[:, None, None], np.linalg.inv(self._operator.couplings)
        self._blends = gammas * (gammas * inverses - np.eye(self._operator.stages))

    def apply(self, residuals: Array) -> Array:
        apply = self._work.apply
        first = apply(self._pc.apply, residuals)
        if len(residuals) == 1:
            return first
        pairs = zip(self._blends, self._operator.masses, strict=True)
        stored = [blend @ apply(masses[self._middle].mult, first) for blend, masses in pairs]
        return first + apply(self._pc.apply, sum(stored[1:], stored[0]))

    def note(self, iterations: int) -> None:
        """Count what a solve took beyond the last one with a fresh S."""
        if self._fresh:
            self._usual_iterations = iterations
        self._wasted += max(iterations - self._usual_iterations, 0) * (
            2 * self._operator.stages - 1
        )

    def strengthen(self, *, at_any_cost: bool) -> bool:
        """After a failure: set S up afresh or, if it is fresh, take the next kind, if any."""
        self._has_failed = True
        if self._fresh:
            last = self._kind + 1 == len(self._candidates)
            if last or not at_any_cost or not math.isfinite(self._matrix.norm()):
                return False
            self._take(self._kind + 1)
        self._set_up()
        return True

    def start_over(self) -> None:
        """Go back to the cheapest kind, since the step has failed whatever the solver."""
        if self._has_failed:
            self._take(0)
            self._gammas, self._has_failed = np.full_like(self._gammas, np.nan), False

    def _drift(self) -> float:
        """The logarithm of the largest factor by which a shift has moved, or NaN."""
        return float(abs(np.log(self.shifts / self._gammas)).max())

    def _take(self, kind: int) -> None:
        self._pc.reset()
        self._kind, settings = kind, self._candidates[kind]
        self._pc = preconditioner(self._system, self._matrix, settings, self._options)

    def _set_up(self) -> None:
        operator = self._operator
        operator.jacobians[self._middle].copy(self._matrix, SAME_PATTERN)
        for term, shift in enumerate(self.shifts.tolist()):
            self._matrix.axpy(shift, operator.padded_mass(term, self._middle), SAME_PATTERN)
        self._pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self._pc.setUp()
        self._gammas, self._revision = self.shifts, operator.revision
        self._fresh, self._wasted = True, 0
        self._stats.factorizations += 1

"""Iterating on a step with a preconditioner of single-level size, kept while the shift drifts."""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.errors import StepFailure
from dgfrac.solvers.linearization import Linearization
from dgfrac.solvers.options import Options, reason_name
from dgfrac.solvers.preconditioners import candidates, preconditioner
from dgfrac.solvers.shells import precondition_with, shell_matrix
from dgfrac.solvers.stats import Stats
from dgfrac.space.algebra import call_on_arrays
from dgfrac.space.assembly import SAME_PATTERN
from dgfrac.space.semidiscrete import SemiDiscrete

_DEFAULTS = {"ksp_type": "fgmres", "ksp_rtol": 1e-10, "ksp_atol": 1e-300, "ksp_max_it": 150}
_ROUNDING = 2e-16
_SETUP_COST = 25  # in applications of the preconditioner


class Krylov(Linearization):
    """FGMRES on K, with each row divided by its diagonal so that the residual has u's units.

    With S ≈ (γM + J)⁻¹ and the coupling W, the preconditioner is S + (γ²W⁻¹ − γ) ⊗ SMS: the
    blended iteration of Brugnano and Magherini. It is exact for the stiffest and the slowest
    modes, and needs one S for any number of stages.
    """

    def __init__(self, system: SemiDiscrete, stages: int, options: Options, stats: Stats) -> None:
        super().__init__(system, stages, stats)
        work, self._options = self._work, options
        settings = _DEFAULTS | {k: v for k, v in options.linear.items() if k.startswith("ksp_")}
        # "preonly" asks for a fresh factorisation at each level; iterating still checks it.
        self._drift = 1.0 if settings["ksp_type"] == "preonly" else 1.5 if stages == 1 else 2.5
        if settings["ksp_type"] == "preonly":
            settings["ksp_type"] = "fgmres"
        self._scales_rows = settings["ksp_type"] == "fgmres"  # other methods may need symmetry
        self._ksp = work.own(PETSc.KSP().create(work.comm))
        precondition_with(self._ksp, self._precondition, work, stages)
        self._ksp.setOptionsPrefix(options.register(settings))
        self._ksp.setOperators(
            shell_matrix(lambda x: self.multiply(x) / self._diagonal, work, stages)
        )
        self._ksp.setFromOptions()
        self._rtol, self._atol, *_ = self._ksp.getTolerances()

        self._padded_mass = system.padded_mass()
        self._matrix = work.own(self._padded_mass.duplicate())
        self._candidates = candidates(system, options)
        self._pc = preconditioner(system, self._matrix, self._candidates.pop(0), options)
        self._diagonal = np.ones(work.size)
        self._gamma, self._revision, self._fresh = math.nan, -1, False
        self._usual_iterations, self._wasted = 0, 0

    def update(self, coupling: Array, times: Array, values: Array | None = None) -> None:
        super().update(coupling, times, values)
        self._shift = math.exp(np.linalg.slogdet(coupling)[1] / self._stages)
        drift = max(self._shift / self._gamma, self._gamma / self._shift)
        steady = self._system.steady and self._revision == self._system.revision
        self._fresh = steady and drift < 1 + 1e-9
        if not self._fresh and (not drift < self._drift or self._wasted > _SETUP_COST):
            self._refresh()

    def solve(
        self, rhs: Array, guess: Callable[[], Array] | None = None, scale: Array | None = None
    ) -> Array:
        target = max(self._rtol * self._norm(rhs / self._diagonal), self._atol)
        if not math.isfinite(target):
            raise StepFailure("its equations are not finite")
        if scale is not None:
            target = max(target, _ROUNDING * self._norm(scale))
        start = np.zeros(rhs.shape) if guess is None else guess()
        solution = start + self._iterate(
            rhs if guess is None else rhs - self.multiply(start), 0, target
        )
        iterations = self._ksp.getIterationNumber()
        if self._fresh:
            self._usual_iterations = iterations
        if not self._system.steady:
            extra = max(iterations - self._usual_iterations - 1, 0)
            self._wasted += extra * (2 * self._stages - 1)
        return solution

    def solve_roughly(self, rhs: Array) -> Array:
        # A preconditioner of the user's may leave smooth errors that a small residual hides.
        return self._iterate(rhs, 1e-5 if "pc_type" in self._options.linear else 0.03, self._atol)

    def _iterate(self, rhs: Array, rtol: float, atol: float) -> Array:
        solution = np.empty(rhs.shape)
        self._ksp.setTolerances(rtol=rtol, atol=atol)
        while True:
            self._blend = self._gamma * (
                self._gamma * np.linalg.inv(self._coupling) - np.eye(self._stages)
            )
            call_on_arrays(self._ksp.solve, self._in, rhs / self._diagonal, self._out, solution)
            self._stats.linear_iterations += self._ksp.getIterationNumber()
            reason = self._ksp.getConvergedReason()
            if reason > 0:
                return solution
            if self._fresh:
                if not self._candidates or not math.isfinite(
                    self._norm(self.multiply(rhs * 0 + 1))
                ):
                    name = reason_name(PETSc.KSP.ConvergedReason, reason)
                    advice = "; check petsc_options" if self._options.linear else ""
                    raise StepFailure(f"the linear solver did not converge ({name}{advice})")
                self._pc.reset()
                settings = self._candidates.pop(0)
                self._pc = preconditioner(self._system, self._matrix, settings, self._options)
            self._refresh()

    def _refresh(self) -> None:
        matrix = self._matrix
        self._jacobians[self._stages // 2].copy(matrix, SAME_PATTERN)
        matrix.axpy(self._shift, self._padded_mass, SAME_PATTERN)
        if self._scales_rows:
            rows = self._work.apply(lambda _, out: matrix.getDiagonal(out), self._diagonal[None])
            self._diagonal = np.where(rows[0] == 0, 1.0, abs(rows[0]))
        self._pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self._pc.setUp()
        self._gamma, self._revision = self._shift, self._system.revision
        self._fresh, self._wasted = True, 0
        self._stats.factorizations += 1

    def _precondition(self, residuals: Array) -> Array:
        apply = self._work.apply
        first = apply(self._pc.apply, residuals * self._diagonal)
        if self._stages == 1:
            return first
        return first + apply(self._pc.apply, self._blend @ apply(self._system.mass.mult, first))

    def _norm(self, values: Array) -> float:
        return math.sqrt(self._work.dot(values, values))

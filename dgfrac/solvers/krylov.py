"""Iterating on the equations of a step."""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.errors import StepFailure
from dgfrac.solvers.lagged import Lagged
from dgfrac.solvers.options import Options, reason_name
from dgfrac.solvers.shells import precondition_with, shell_matrix
from dgfrac.solvers.stage_operator import StageOperator
from dgfrac.solvers.stage_solver import StageSolver
from dgfrac.solvers.stats import Stats
from dgfrac.solvers.subspace import Subspace
from dgfrac.space.assembly.workspace import call_on_arrays

_ROUNDING = 2e-15  # of u: computing a residual leaves this much noise in it
_OVERSHOOT = 0.1  # of the tolerance, so that what a solve leaves does not call for the next


class Krylov(StageSolver):
    """FGMRES on K, with each row divided by its diagonal so that the residual has u's units."""

    def __init__(
        self, operator: StageOperator, options: Options, stats: Stats, *, recycle: bool
    ) -> None:
        super().__init__(operator, stats)
        system, stages = operator.system, operator.stages
        work, self._options = self._work, options
        self._recycle = recycle
        # Newton's next update corrects what a solve leaves, and its last is below 1e-8.
        rtol = 1e-10 if system.nonlinear is None else 1e-5
        settings = {"ksp_type": "fgmres", "ksp_rtol": rtol, "ksp_atol": 1e-300, "ksp_max_it": 150}
        settings |= {k: v for k, v in options.linear.items() if k.startswith("ksp_")}
        # "preonly" asks for a fresh factorisation at each level; iterating still checks it.
        self._afresh = settings["ksp_type"] == "preonly"
        if self._afresh:
            settings["ksp_type"] = "fgmres"
        self._scales_rows = settings["ksp_type"] == "fgmres"  # other methods may need symmetry

        self._pc = Lagged(operator, options, stats)
        self._ksp = work.own(PETSc.KSP().create(work.comm))
        precondition_with(self._ksp, lambda x: self._pc.apply(x * self._scaling), work, stages)
        self._ksp.setOptionsPrefix(options.register(settings))
        scaled = shell_matrix(lambda x: operator.multiply(x) / self._scaling, work, stages)
        self._ksp.setOperators(scaled)
        self._ksp.setFromOptions()
        self._rtol, self._atol, *_ = self._ksp.getTolerances()
        self._revision = -1
        self._subspace: Subspace | None = None

    def follow(self) -> None:
        operator, middle = self._operator, self._stages // 2
        self._pc.aim()
        if self._revision != operator.revision:
            self._revision = operator.revision
            self._jacobian_diagonal = self._row_scales(operator.jacobians[middle])
            self._mass_diagonals = abs(
                np.array([self._work.diagonal(masses[middle]) for masses in operator.masses])
            )
            if (
                self._recycle
                and operator.steady
                and not self._afresh
                and not self._has_algebraic_unknowns()
            ):
                self._subspace = Subspace(operator)
        self._diagonal = self._pc.shifts @ self._mass_diagonals + self._jacobian_diagonal
        self._scaling = self._diagonal if self._scales_rows else 1.0

    def solve(self, rhs: Array, scale: Array, guess: Callable[[], Array] | None = None) -> Array:
        target = max(self._rtol * self._size(rhs), self._atol, _ROUNDING * self._work.norm(scale))
        start = None
        if self._subspace is not None:
            start = self._subspace.guess(rhs, remember=True)
        elif guess is not None:
            start = guess()
        correction = self._correction(rhs, start, target, _OVERSHOOT)
        if correction is not None:
            self._pc.note(self._ksp.getIterationNumber())
            if self._subspace is not None:
                self._subspace.extend(correction)
        return _total(rhs.shape, start, correction)

    def solve_roughly(self, rhs: Array, reduction: float = 0.1) -> Array:
        # A preconditioner of the user's may leave smooth errors that a small residual hides.
        if "pc_type" in self._options.linear:
            reduction = min(reduction, 1e-5)
        target = reduction * self._size(rhs)
        start = None
        if self._subspace is not None:
            start = self._subspace.guess(rhs, remember=False)
        return _total(rhs.shape, start, self._correction(rhs, start, target, 1.0))

    def start_over(self) -> None:
        self._pc.start_over()

    @np.errstate(over="ignore", invalid="ignore")  # What is not finite fails by name.
    def _correction(
        self, rhs: Array, start: Array | None, target: float, overshoot: float
    ) -> Array | None:
        """What to add to `start` for a residual within `target`, or None if it is good enough."""
        residual = rhs if start is None else rhs - self._operator.multiply(start)
        size = self._size(residual)
        if not math.isfinite(size):
            raise StepFailure("its equations are not finite")
        if size <= target:
            return None
        self._ksp.setTolerances(rtol=overshoot * target / size, atol=0.0)
        residual, correction = residual / self._scaling, np.empty(rhs.shape)
        while True:
            self._pc.prepare(afresh=self._afresh)
            call_on_arrays(self._ksp.solve, self._in, residual, self._out, correction)
            self._stats.linear_iterations += self._ksp.getIterationNumber()
            if (reason := self._ksp.getConvergedReason()) > 0:
                return correction
            if not self._pc.strengthen(at_any_cost=self.persistent):
                name = reason_name(PETSc.KSP.ConvergedReason, reason)
                advice = "; check petsc_options" if self._options.linear else ""
                raise StepFailure(f"the linear solver did not converge ({name}{advice})")

    def _row_scales(self, jacobian: PETSc.Mat) -> Array:
        """The diagonal; for rows such as div u = 0, which have none, the sum of the entries."""
        work = self._work
        scales = abs(work.diagonal(jacobian))
        if not self._operator.system.formulation.discontinuous:
            starts, _, entries = jacobian.getValuesCSR()
            sums = np.add.reduceat(abs(entries), starts[:-1]) if len(entries) else scales
            scales = np.where(scales > 0, scales, sums)
        return scales

    def _has_algebraic_unknowns(self) -> bool:
        system = self._operator.system
        return not system.formulation.discontinuous and self._work.norm(system.algebraic) > 0

    def _size(self, residual: Array) -> float:
        return self._work.norm(residual / self._diagonal)


def _total(shape: tuple[int, ...], *parts: Array | None) -> Array:
    return sum((part for part in parts if part is not None), np.zeros(shape))

"""Newton's method for the stages of a nonlinear step."""

from typing import Any

import numpy as np
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.errors import StepFailure
from dgfrac.solvers.fields import Fields
from dgfrac.solvers.linear_solver import LinearSolver
from dgfrac.solvers.options import Options, reason_name
from dgfrac.solvers.progress import Progress
from dgfrac.solvers.shells import precondition_with, shell_matrix
from dgfrac.solvers.stage_operator import StageOperator
from dgfrac.solvers.stats import Stats
from dgfrac.time.step import Equations

# `Progress` ends the iteration, by the size of the updates, which has no units.
_DEFAULTS = {
    "snes_stol": 0.0,
    "snes_rtol": 0.0,
    "snes_atol": 1e-300,
    "snes_max_it": 25,
    "snes_divergence_tolerance": 1e30,
    "snes_linesearch_type": "none",
    "ksp_type": "preonly",
}
_WITH_OPTIONS = _DEFAULTS | {"snes_stol": 1e-8}
_NEAR = 1e-5  # After so small an update, the Jacobian serves once more for the last.
_MOST_FROZEN = 8  # iterations still to come, beyond which a Jacobian for each stage is cheaper
_MOST_GROWTHS = 2  # of the update in a row, before an adaptive step is given up
# How far each linear solve reduces its residual. The next update corrects what it leaves.
_FROZEN_REDUCTION, _ADAPTIVE_REDUCTION, _FULL_REDUCTION = 0.03, 1e-2, 1e-5


class Newton:
    """A `NonlinearProblem` with one block for each stage.

    Its forms are the nonlinear terms and their UFL derivative. The callbacks add what is already
    assembled, and hand each update to the `LinearSolver`, so no matrix couples the stages.

    Several stages begin with one frozen Jacobian, and get their own if that converges slowly.
    With options of the user's, every Jacobian is exact and PETSc's own tests end the iteration.
    """

    def __init__(
        self, operator: StageOperator, linear: LinearSolver, options: Options, stats: Stats
    ) -> None:
        self._operator, self._linear, self._stats = operator, linear, stats
        self._system = system = operator.system
        self._fields, self._is_plain = Fields(system), bool(options.newton)
        assert system.nonlinear is not None
        work, stages = system.work, operator.stages
        form, jacobian = system.nonlinear.nonlinear, system.nonlinear.jacobian
        self._unknowns = [system.formulation.u.copy() for _ in range(stages)]
        blocks = [[jacobian if i == j else None for j in range(stages)] for i in range(stages)]
        settings = _WITH_OPTIONS | options.newton if self._is_plain else _DEFAULTS
        self._problem = NonlinearProblem(
            form if stages == 1 else [form] * stages,
            self._unknowns[0] if stages == 1 else self._unknowns,
            J=jacobian if stages == 1 else blocks,
            petsc_options_prefix=options.register(settings),
        )
        work.own(self._problem.A).destroy()
        for petsc_object in (self._problem.b, self._problem.x):
            work.own(petsc_object)
        self._snes = snes = work.own(self._problem.solver)
        precondition_with(snes.getKSP(), self._update, work, stages)
        snes.setFunction(self._residual, self._problem.b)
        matrix = shell_matrix(operator.multiply, work, stages)
        snes.setJacobian(self._linearize, matrix, matrix)
        snes.setFromOptions()
        self._search = snes.getLineSearch().getType()

    def solve(self, equations: Equations) -> Array:
        """Try full steps from the extrapolated guess, then damped ones from the last level."""
        self._equations = equations
        try:
            return self._iterate(equations.start + equations.guess(), damped=False)
        except StepFailure:
            self._linear.choice.start_over()
            self._snes.getLineSearch().setType("bt")
            try:
                return self._iterate(
                    np.broadcast_to(equations.start, equations.memory.shape), damped=True
                )
            finally:
                self._snes.getLineSearch().setType(self._search)

    def _iterate(self, guess: Array, *, damped: bool) -> Array:
        size = self._system.work.size
        for unknown, values in zip(self._unknowns, guess, strict=True):
            unknown.x.array[:size] = values
        self._failure: StepFailure | None = None
        self._progress, self._damped = Progress(self._equations), damped
        self._frozen = self._operator.stages > 1 and not (damped or self._is_plain)
        self._updates, self._reusable = 0, False
        with np.errstate(over="ignore", invalid="ignore"):  # Running away is reported below.
            self._problem.solve()
        self._stats.newton_iterations += self._updates
        if self._failure is not None:
            raise StepFailure(f"Newton's method failed, because {self._failure}")
        if (reason := self._snes.getConvergedReason()) < 0:
            name = reason_name(PETSc.SNES.ConvergedReason, reason)
            raise StepFailure(f"Newton's method did not converge ({name})")
        if not self._updates:  # The error estimate still needs this step's K.
            self._linearize(self._snes, self._problem.x)
        return self._stages(self._problem.x) - self._equations.start

    def _stages(self, x: PETSc.Vec) -> Array:
        return x.array_r.reshape(self._equations.memory.shape).copy()

    def _residual(self, _: Any, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        if self._progress.converged and not self._is_plain:
            residual.zeroEntries()  # This ends the iteration, and saves assembling once more.
            return
        increments = self._stages(x) - self._equations.start
        residual.array_w[:] = self._operator.defect(self._equations, increments).ravel()

    def _linearize(self, _: Any, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._values = self._stages(x)
        # Later iterates may run away, to matrices that no costly solver should be spent on.
        self._linear.choice.persistent = not self._updates and (
            self._damped or self._equations.accuracy is None
        )
        if self._keeps_jacobian():
            self._linear.measure_by(self._values)
        else:
            increments = self._values - self._equations.start
            self._operator.update(self._equations, increments, frozen=self._frozen)
            self._linear.follow(self._values)

    def _keeps_jacobian(self) -> bool:
        if self._frozen and self._updates:
            self._frozen = self._progress.iterations_left() <= _MOST_FROZEN
            return self._frozen
        keeps = self._reusable and self._progress.relative < _NEAR
        self._reusable = not keeps
        return keeps

    def _update(self, residual: Array) -> Array:
        adaptive, progress = self._equations.accuracy is not None, self._progress
        reduction = _ADAPTIVE_REDUCTION if adaptive and not self._is_plain else _FULL_REDUCTION
        if self._frozen:
            reduction = _FROZEN_REDUCTION
        self._updates += 1
        try:
            update = self._linear.solve(
                residual, self._linear.given_reduction or reduction, to_rounding=True
            )
            changes, sizes = self._fields.sizes(update, self._values - update)
            progress.note(changes, sizes, frozen=self._frozen)
            if changes.max() == np.inf:
                raise StepFailure("its equations are not finite")
            if adaptive and not self._damped and progress.growths > _MOST_GROWTHS:
                raise StepFailure("its updates grow")
        except StepFailure as failure:
            # Raising through PETSc would leave its vectors locked; NaN stops it cleanly.
            self._failure, progress.converged = failure.with_traceback(None), False
            return np.full(residual.shape, np.nan)
        return update

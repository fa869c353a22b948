"""Newton's method for the stages of a nonlinear step."""

from typing import Any

import numpy as np
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.errors import StepFailure
from dgfrac.solvers.options import Options, reason_name
from dgfrac.solvers.shells import precondition_with, shell_matrix
from dgfrac.solvers.stage_operator import StageOperator
from dgfrac.solvers.stage_solver import StageSolver
from dgfrac.solvers.stats import Stats
from dgfrac.time.step import Equations

# Only the size of the update ends the iteration: it has no units, and what it leaves is its square.
_DEFAULTS = {
    "snes_stol": 1e-8,
    "snes_rtol": 0.0,
    "snes_atol": 1e-300,
    "snes_max_it": 25,
    "snes_divergence_tolerance": 1e30,
    "snes_linesearch_type": "none",
    "ksp_type": "preonly",
}
_NEAR = 1e-5  # After so small an update, the Jacobian serves once more for the last.


class Newton:
    """A `NonlinearProblem` with one block for each stage.

    Its forms are the nonlinear terms and their UFL derivative. The callbacks add what is already
    assembled, and hand each update to the `StageSolver`, so no matrix couples the stages.
    """

    def __init__(
        self,
        operator: StageOperator,
        linear: StageSolver,
        options: Options,
        stats: Stats,
    ) -> None:
        self._operator, self._linear, self._stats = operator, linear, stats
        self._system = system = operator.system
        assert system.nonlinear is not None
        work, stages = system.work, operator.stages
        form, jacobian = system.nonlinear.nonlinear, system.nonlinear.jacobian
        self._unknowns = [system.formulation.u.copy() for _ in range(stages)]
        blocks = [[jacobian if i == j else None for j in range(stages)] for i in range(stages)]
        self._problem = NonlinearProblem(
            form if stages == 1 else [form] * stages,
            self._unknowns[0] if stages == 1 else self._unknowns,
            J=jacobian if stages == 1 else blocks,
            petsc_options_prefix=options.register(_DEFAULTS | options.newton),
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
            return self._iterate(equations.start + equations.guess())
        except StepFailure:
            self._linear.start_over()
            self._snes.getLineSearch().setType("bt")
            try:
                return self._iterate(np.broadcast_to(equations.start, equations.memory.shape))
            finally:
                self._snes.getLineSearch().setType(self._search)

    def _iterate(self, guess: Array) -> Array:
        size = self._system.work.size
        for unknown, values in zip(self._unknowns, guess, strict=True):
            unknown.x.array[:size] = values
        self._failure: StepFailure | None = None
        self._values, self._reusable = guess, False
        with np.errstate(over="ignore", invalid="ignore"):  # Running away is reported below.
            self._problem.solve()
        self._stats.newton_iterations += self._snes.getIterationNumber()
        if self._failure is not None:
            raise StepFailure(f"Newton's method failed, because {self._failure}")
        if (reason := self._snes.getConvergedReason()) < 0:
            name = reason_name(PETSc.SNES.ConvergedReason, reason)
            raise StepFailure(f"Newton's method did not converge ({name})")
        if self._snes.getIterationNumber() == 0:  # The error estimate still needs this step's K.
            self._linearize(self._snes, self._problem.x)
        return self._stages(self._problem.x) - self._equations.start

    def _stages(self, x: PETSc.Vec) -> Array:
        return x.array_r.reshape(self._equations.memory.shape).copy()

    def _residual(self, _: Any, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        increments = self._stages(x) - self._equations.start
        residual.array_w[:] = self._operator.defect(self._equations, increments).ravel()

    def _linearize(self, _: Any, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        work, values = self._system.work, self._stages(x)
        near = self._reusable and work.norm(values - self._values) < _NEAR * work.norm(values)
        self._values, self._reusable = values, not near
        # Later iterates may run away, to matrices that no costly solver should be spent on.
        self._linear.persistent = bool(work.norm(values - self._equations.start) == 0)
        if not near:
            self._operator.update(self._equations, values - self._equations.start)
            self._linear.follow()

    def _update(self, residual: Array) -> Array:
        try:
            return self._linear.solve(residual, self._values)
        except StepFailure as failure:
            # Raising through PETSc would leave its vectors locked; NaN stops it cleanly.
            self._failure = failure.with_traceback(None)
            return np.full(residual.shape, np.nan)

"""Solving the equations of one step, by the route that suits the problem."""

import math

import numpy as np
from mpi4py import MPI

from dgfrac.arrays import Array
from dgfrac.errors import StepFailure
from dgfrac.solvers.banded import Banded
from dgfrac.solvers.growth import GrowthProbe
from dgfrac.solvers.krylov import Krylov
from dgfrac.solvers.newton import Newton
from dgfrac.solvers.options import Options
from dgfrac.solvers.stage_operator import StageOperator
from dgfrac.solvers.stage_solver import StageSolver
from dgfrac.solvers.stats import Stats
from dgfrac.space.assembly.semidiscrete import SemiDiscrete
from dgfrac.space.assembly.workspace import owned_part
from dgfrac.time.step import Equations, GrowthRates

_MOST_BANDED_ENTRIES = 3_000_000


class StepSolver:
    """The `System` that time stepping sees."""

    def __init__(self, system: SemiDiscrete, stages: int, options: Options, stats: Stats) -> None:
        self._system, self._work, formulation = system, system.work, system.formulation
        self.constrained, self.proportional = system.constrained, system.proportional
        self.residual, self.stored, self.gains = system.residual, system.stored, system.gains
        self.onto_constraints = system.onto_constraints
        self.growth: GrowthRates | None = GrowthProbe(system) if formulation.reacts else None
        self._operator = StageOperator(system, stages)
        self._linear = linear_solver(self._operator, options, stats, recycle=True)
        self._newton = None
        if system.nonlinear is not None:
            self._newton = Newton(self._operator, self._linear, options, stats)
        formulation.move_to(0.0, system.initial)
        self._guards, self._revision = formulation.guards(), -1
        self._may_flip = stages == 1 and formulation.coercive
        self._fields = [
            owned_part(each.dofs, formulation.space) for each in formulation.whole.leaves()
        ]

    @property
    def algebraic(self) -> Array:
        return self._system.algebraic

    def solve(self, equations: Equations) -> Array:
        self._check_data(equations.times)
        try:
            if self._newton is None:
                increments = self._solve_linear(equations)
            else:
                increments = self._newton.solve(equations)
                self._check_growth(increments)
        except StepFailure as failure:
            self._linear.start_over()
            raise self._explained(failure, equations) from None
        for guard in self._guards:
            if guard.uses_u:
                t = equations.times[-1]
                self._system.formulation.move_to(t, equations.start + increments[-1])
                guard.check(t)
        return increments

    def response(self, defects: Array) -> Array:
        return self._linear.solve_roughly(defects)

    def sizes(self, *arrays: Array) -> Array:
        sizes = np.array(
            [[abs(array[..., dofs]).max(initial=0.0) for dofs in self._fields] for array in arrays]
        )
        sizes[np.isnan(sizes)] = np.inf
        return self._work.reduce(sizes, MPI.MAX)

    def _solve_linear(self, equations: Equations) -> Array:
        self._operator.update(equations)
        self._linear.follow()
        rhs = self._operator.defect_at_start(equations)
        rhs *= -1.0
        increments = self._linear.solve(rhs, equations.start, equations.guess)
        work_done = self._work.dot(increments, rhs)
        if not math.isfinite(work_done):
            raise StepFailure("the solution is not finite")
        if work_done < 0:
            self._check_growth(increments)
        return increments

    def _check_growth(self, increments: Array) -> None:
        """Refuse a step along which K is negative: its answer would have the wrong sign."""
        if self._may_flip:
            free = increments * (1 - self.constrained)
            if self._work.dot(free, self._operator.multiply(free)) < 0:
                raise StepFailure(
                    "it is unstable, because the solution grows too fast for so long a step or "
                    "the penalty is too small"
                )

    def _check_data(self, times: Array) -> None:
        changed, self._revision = self._revision != self._system.revision, self._system.revision
        for guard in self._guards:
            if changed:
                guard.forget()
            if not guard.uses_u and (changed or not guard.steady):
                for t in times.tolist():
                    guard.check(t)

    def _explained(self, failure: StepFailure, equations: Equations) -> Exception:
        """Blame a coefficient if one is not finite even at the last good level."""
        formulation, times = self._system.formulation, equations.times
        values = equations.start[None].repeat(len(times), axis=0)
        at_start = np.add.reduce([self.residual(times, values), *self.stored(times, values)])
        for t, size in zip(times.tolist(), self.sizes(*at_start).max(axis=1), strict=True):
            if size == np.inf:
                formulation.move_to(t, equations.start)
                return formulation.not_finite(t)
        return formulation.explained(failure)


def linear_solver(
    operator: StageOperator, options: Options, stats: Stats, *, recycle: bool
) -> StageSolver:
    if _is_banded(operator.system, operator.stages) and not options.linear:
        return Banded(operator, options, stats)
    return Krylov(operator, options, stats, recycle=recycle)


def _is_banded(system: SemiDiscrete, stages: int) -> bool:
    """Whether all stages together have a narrow band that is cheap to factorise at every step."""
    space, work = system.formulation.space, system.work
    if not system.formulation.discontinuous or space.mesh.topology.dim > 1:
        return False
    in_cell = space.dofmap.dof_layout.num_dofs * work.block_size
    return bool(stages**2 * 3 * in_cell * work.global_size <= _MOST_BANDED_ENTRIES)

"""The decisions inside one run of Newton's method."""

from enum import Enum, auto

import numpy as np

from dgfrac.arrays import Array
from dgfrac.errors import StepFailure
from dgfrac.solvers.fields import Fields
from dgfrac.solvers.linear_solver import LinearSolver
from dgfrac.solvers.nonlinear.convergence import ConvergenceTest
from dgfrac.solvers.nonlinear.damping import LineSearch
from dgfrac.solvers.stage_operator import StageOperator
from dgfrac.time.step import Equations

_NEAR = 1e-5  # After so small an update, the Jacobian serves once more for the last.
_LIFT = 1e-15  # of a field's size. Closer to 0, the slope of a root would drown the rest of K.
_MOST_FROZEN = 8  # iterations still to come, beyond which a Jacobian for each stage is cheaper
_MOST_GROWTHS = 2  # of a full update in a row, before an adaptive step turns to damping
_MOST_WANDERING = 40  # damped updates in a row, none of them the smallest so far
# How far each linear solve reduces its residual. The next update corrects what it leaves.
_ADAPTIVE_REDUCTIONS, _FULL_REDUCTIONS = (0.1, 1e-2), (1e-2, 1e-5)  # frozen, and exact


class Method(Enum):
    """How the updates are taken."""

    FULL = auto()
    """Whole. Several stages share one frozen Jacobian for as long as that converges well."""
    DAMPED = auto()
    """As far as the `LineSearch` says."""
    PETSC = auto()
    """As PETSc's options say, with exact Jacobians."""


class Iteration:
    """Gives SNES its residuals, Jacobians and updates, and says when it is done. Collective.

    Args:
        stops: Whether this ends the iteration, or leaves that to PETSc's own tests.
        impatient: Whether it gives up as soon as it is far from converging.

    Attributes:
        values: The stages at which the residual was last asked for.
        updates: The count of updates.
        was_damped: Whether any of them was shortened.
    """

    def __init__(
        self,
        operator: StageOperator,
        linear: LinearSolver,
        fields: Fields,
        equations: Equations,
        method: Method,
        *,
        stops: bool,
        impatient: bool,
    ) -> None:
        self._operator, self._linear, self._fields = operator, linear, fields
        self._equations, self._method, self._stops = equations, method, stops
        self._progress, self._adaptive = ConvergenceTest(equations), equations.accuracy is not None
        self._frozen = method is Method.FULL and operator.stages > 1
        # Many digits take many frozen iterations, which only a dear factorisation is worth.
        self._frozen &= self._adaptive or not linear.choice.always_direct
        self._sharp = operator.system.sharp
        self._impatient, self._reusable = impatient, False
        self._searched: Array | None = None  # the residual at which the line search ended
        self.updates, self.was_damped = 0, False

    def residual(self, values: Array) -> Array:
        """The left side of the equations. It is 0 once they are solved well enough."""
        self.values = values
        settled = self._stops and self._progress.settled
        if settled and not self._sharp:
            return np.zeros(values.shape)
        residual, self._searched = self._searched, None
        if residual is None:
            residual = self._defect(values)
        if not self.updates:
            self._first_residual = residual
        if settled:
            if self._balances(residual):
                return np.zeros(values.shape)
            self._frozen = self._reusable = False
        return residual

    def linearize(self) -> None:
        values = self.values
        # Full updates may run away, to matrices that no costly solver should be spent on.
        hopeful = not self.updates and not self._adaptive
        self._linear.choice.persistent = hopeful or self._method is Method.DAMPED
        if self._keeps_jacobian():
            self._linear.measure_by(values)
        else:
            increments = values - self._equations.start
            lift: Array | float = 0.0
            if self._method is Method.DAMPED:
                lift = _LIFT * self._fields.spread(self._fields.sizes(values)[0])
            self._operator.update(self._equations, increments, frozen=self._frozen, lift=lift)
            self._linear.follow(values)

    def update(self, residual: Array) -> Array:
        """What to subtract from the values. It may raise `StepFailure`."""
        values, self.updates = self.values, self.updates + 1
        update = self._linear.solve(residual, self._reduction(), to_rounding=True)
        changes, sizes = self._fields.sizes(update, values - update)
        if changes.max() == np.inf:
            raise StepFailure("its equations are not finite")
        self._progress.note(changes, sizes, frozen=self._frozen)
        if self._method is Method.DAMPED:
            if self._progress.since_least > _MOST_WANDERING:
                raise StepFailure("its updates do not shrink")
            return self._shortened(values, update, residual, sizes)
        if self._method is Method.FULL and self._adaptive:
            if self._progress.growths > _MOST_GROWTHS:
                raise StepFailure("its updates grow")
            if self._impatient and self._progress.is_astray:
                raise StepFailure("its updates stay large")
        return update

    def _defect(self, values: Array) -> Array:
        return self._operator.defect(self._equations, values - self._equations.start)

    def _keeps_jacobian(self) -> bool:
        if self._frozen and self.updates:
            self._frozen = self._progress.iterations_left() <= _MOST_FROZEN
            return self._frozen
        keeps = self._reusable and self._progress.relative < _NEAR
        self._reusable = not keeps and self._method is not Method.DAMPED
        return keeps

    def _reduction(self) -> float:
        if self._linear.given_reduction is not None:
            return self._linear.given_reduction
        frozen, exact = _ADAPTIVE_REDUCTIONS if self._adaptive and self._stops else _FULL_REDUCTIONS
        return frozen if self._frozen else exact

    def _shortened(self, values: Array, update: Array, residual: Array, sizes: Array) -> Array:
        def residual_at(share: float) -> Array:
            self._searched = self._defect(values - share * update)
            return self._searched

        search = LineSearch(self._operator.system, self._fields)
        direction = search.direction(self._equations, update, residual, sizes)
        share = search.share(direction, residual, residual_at)
        self.was_damped |= share < 1
        return share * update

    def _balances(self, residual: Array) -> bool:
        """Summing the rows of a field cancels the fluxes between its cells."""
        stored = np.dot(self._operator.shifts, np.abs(self._equations.amounts))
        turnover = stored + np.abs(self._first_residual[-1:])
        totals = np.abs(self._fields.totals(np.concatenate([turnover, residual])))
        sharp = self._operator.system.sharp_storage
        return self._progress.balances(totals[1:].max(axis=0), totals[0], sharp_storage=sharp)

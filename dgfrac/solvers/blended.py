"""One real preconditioner of single-level size for all stages."""

import math

import numpy as np
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.solvers.inverse import Inverse
from dgfrac.solvers.level_solvers import LevelSolver
from dgfrac.solvers.stage_operator import StageOperator
from dgfrac.space.assembly.operators import SAME_PATTERN


class Blended(Inverse):
    """S + Σⱼ (γⱼ²Wⱼ⁻¹ − γⱼ) ⊗ SMⱼS, where S ≈ (Σⱼ γⱼMⱼ + J)⁻¹ and the γⱼ are the shifts at set-up.

    This is the blended iteration of Brugnano and Magherini. With one term in each row it is exact
    for the stiffest and the slowest modes, even after the shifts have moved.

    Args:
        solver: S.
        setup_cost: In applications of S.
    """

    def __init__(
        self,
        operator: StageOperator,
        solver: LevelSolver,
        *,
        setup_cost: float = 50.0,
        most_drift: float = 10.0,
        patience: float = math.inf,
        last_resort: bool = False,
    ) -> None:
        super().__init__(operator)
        self._solver, self._sum = solver, PETSc.Mat()
        self.setup_cost = setup_cost / (2 * operator.stages - 1)
        self.most_drift, self.patience, self.last_resort = most_drift, patience, last_resort
        self._work.callback(self.release)

    def set_up(self) -> None:
        operator, middle = self._operator, self._operator.middle
        if not self._sum:
            self._sum = operator.jacobians[middle].duplicate()
        operator.jacobians[middle].copy(self._sum, SAME_PATTERN)
        for term, shift in enumerate(operator.shifts):
            self._sum.axpy(shift, operator.padded_masses(term)[middle], SAME_PATTERN)
        self._solver.set_up(self._sum)
        self._shifts = np.array(operator.shifts)[:, None, None]
        self.adapt()

    def adapt(self) -> None:
        if (stages := self._operator.stages) > 1:
            inverses = np.linalg.inv(self._operator.couplings)
            self._blends = self._shifts * (self._shifts * inverses - np.eye(stages))

    def apply(self, residuals: Array) -> Array:
        apply, operator = self._work.apply, self._operator
        first = self._solver.apply(residuals)
        if len(residuals) == 1:
            return first
        pairs = zip(self._blends, operator.masses, strict=True)
        stored = [blend @ apply(masses[operator.middle].mult, first) for blend, masses in pairs]
        return first + self._solver.apply(sum(stored[1:], stored[0]))

    def release(self) -> None:
        self._solver.close()
        self._sum.destroy()

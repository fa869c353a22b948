"""One real preconditioner of single-level size for all stages."""

import math
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.solvers.inverse import Inverse
from dgfrac.solvers.options import Options, Settings
from dgfrac.solvers.preconditioners import preconditioner
from dgfrac.solvers.stage_operator import StageOperator
from dgfrac.space.assembly.operators import SAME_PATTERN


class Blended(Inverse):
    """S + Σⱼ (γⱼ²Wⱼ⁻¹ − γⱼ) ⊗ SMⱼS, where S ≈ (Σⱼ γⱼMⱼ + J)⁻¹ and the γⱼ are the shifts at set-up.

    This is the blended iteration of Brugnano and Magherini. With one term in each row it is exact
    for the stiffest and the slowest modes, even after the shifts have moved.

    Args:
        settings: PETSc's options for S.
        block_size: Above 1, S is built from dense blocks of this size, which speeds up an LU.
    """

    def __init__(
        self,
        operator: StageOperator,
        settings: Settings,
        options: Options,
        *,
        setup_cost: float = 50.0,
        most_drift: float = 10.0,
        patience: float = math.inf,
        last_resort: bool = False,
        block_size: int = 1,
    ) -> None:
        super().__init__(operator)
        self._settings, self._options, self._block_size = settings, options, block_size
        self.setup_cost = setup_cost / (2 * operator.stages - 1)  # given in applications of S
        self.most_drift, self.patience, self.last_resort = most_drift, patience, last_resort
        self._owned = self._work.enter_context(ExitStack())
        self._pc: PETSc.PC = None

    def set_up(self) -> None:
        operator, middle = self._operator, self._operator.middle
        if self._pc is None:
            self._build()
        operator.jacobians[middle].copy(self._sum, SAME_PATTERN)
        for term, shift in enumerate(operator.shifts):
            self._sum.axpy(shift, operator.padded_masses(term)[middle], SAME_PATTERN)
        if self._matrix is not self._sum:
            self._matrix.setValuesCSR(*self._sum.getValuesCSR())
            self._matrix.assemble()
        self._pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self._pc.setUp()
        self._shifts = np.array(operator.shifts)[:, None, None]
        self.adapt()

    def adapt(self) -> None:
        if (stages := self._operator.stages) > 1:
            inverses = np.linalg.inv(self._operator.couplings)
            self._blends = self._shifts * (self._shifts * inverses - np.eye(stages))

    def apply(self, residuals: Array) -> Array:
        apply, operator = self._work.apply, self._operator
        first = apply(self._pc.apply, residuals)
        if len(residuals) == 1:
            return first
        pairs = zip(self._blends, operator.masses, strict=True)
        stored = [blend @ apply(masses[operator.middle].mult, first) for blend, masses in pairs]
        return first + apply(self._pc.apply, sum(stored[1:], stored[0]))

    def release(self) -> None:
        self._owned.close()
        self._pc = None

    def _build(self) -> None:
        pattern = self._operator.jacobians[0]
        self._matrix = self._sum = pattern.duplicate()
        self._owned.callback(self._sum.destroy)
        if self._block_size > 1:
            self._sum.setBlockSize(self._block_size)
            self._matrix = self._sum.convert("baij", PETSc.Mat())
            self._owned.callback(self._matrix.destroy)
        system = self._operator.system
        self._pc = preconditioner(system, self._matrix, self._settings, self._options, self._owned)

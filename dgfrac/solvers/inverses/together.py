"""Factorising all stages as one matrix. With one stage this is a plain KSP for each level."""

import numpy as np
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.errors import StepFailure
from dgfrac.solvers.inverses.inverse import SINGULAR, Inverse
from dgfrac.solvers.options import Options, Settings
from dgfrac.solvers.stage_operator import StageOperator
from dgfrac.space.assembly.workspace import call_on_arrays


class Together(Inverse):
    """K as one matrix, with the stages one after the other on each rank.

    It is exact for any K, at a cost that grows with the cube of the stages.
    """

    def __init__(
        self, operator: StageOperator, settings: Settings, options: Options, *, last_resort: bool
    ) -> None:
        super().__init__(operator)
        self._settings, self._options, self.last_resort = settings, options, last_resort
        self._ksp: PETSc.KSP = None
        self._revision = -1

    @property
    def exact(self) -> bool:
        return True

    def set_up(self) -> None:
        operator = self._operator
        if self._ksp is None:
            self._build()
        if self._revision != operator.revision:
            self._read_matrices()
        np.multiply(operator.couplings[0][:, :, None], self._masses[0], out=self._entries)
        for term in range(1, len(self._masses)):
            self._entries += operator.couplings[term][:, :, None] * self._masses[term]
        self._diagonal += self._stiffness
        self._matrix.setValuesCOO(self._entries.ravel())

    def apply(self, residuals: Array) -> Array:
        solution = np.empty(residuals.shape)
        call_on_arrays(self._ksp.solve, self._in, residuals, self._out, solution)
        if self._ksp.getConvergedReason() < 0:
            # On several ranks a failure would otherwise outlast the next factorisation.
            self._ksp.getPC().setFailedReason(PETSc.PC.FailedReason.NOERROR)
            raise StepFailure(SINGULAR)
        return solution

    def _build(self) -> None:
        work, stages, pattern = self._work, self._operator.stages, self._operator.jacobians[0]
        self._in, self._out = work.vector(stages), work.vector(stages)
        starts, columns, _ = pattern.getValuesCSR()
        rows = pattern.getOwnershipRange()[0] + np.repeat(np.arange(work.size), np.diff(starts))
        self._entries = np.empty((stages, stages, len(columns)))
        self._diagonal = self._entries.reshape(stages**2, -1)[:: stages + 1]
        self._matrix = work.own(PETSc.Mat().create(work.comm))
        self._matrix.setSizes([self._in.getSizes()] * 2)
        self._matrix.setType("aij")
        indices = np.broadcast_arrays(self._spread(rows)[:, None], self._spread(columns)[None])
        self._matrix.setPreallocationCOO(*(np.array(i, PETSc.IntType).ravel() for i in indices))

        self._ksp = work.own(PETSc.KSP().create(work.comm))
        self._ksp.setOptionsPrefix(self._options.register({"ksp_type": "preonly"} | self._settings))
        self._ksp.setOperators(self._matrix)
        self._ksp.setFromOptions()

    def _read_matrices(self) -> None:
        """Take the entries of the operator's matrices: one row for each stage, or one for all."""
        operator = self._operator
        self._stiffness = _entries(operator.jacobians)
        if self._revision < 0 or not operator.system.proportional:
            terms = range(len(operator.masses))
            self._masses = [_entries(operator.padded_masses(term)) for term in terms]
        self._revision = operator.revision

    def _spread(self, unknowns: Array) -> Array:
        """For each stage, the place in K of these global unknowns."""
        stages, ranges = self._operator.stages, self._operator.jacobians[0].getOwnershipRanges()
        owners = ranges.searchsorted(unknowns, side="right") - 1
        offsets = np.outer(np.arange(stages), np.diff(ranges)[owners])
        return offsets + unknowns + (stages - 1) * ranges[owners]


def _entries(matrices: list[PETSc.Mat]) -> Array:
    distinct = matrices[:1] if matrices[0] is matrices[-1] else matrices
    return np.array([matrix.getValuesCSR()[2] for matrix in distinct])

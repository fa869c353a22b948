"""Approximate inverses S of one level's matrix: of the whole, or of its fields in turn."""

from contextlib import ExitStack
from typing import Protocol

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dgfrac.arrays import Array
from dgfrac.solvers.inverses.preconditioners import preconditioner
from dgfrac.solvers.options import Options, Settings
from dgfrac.space.assembly.semidiscrete import SemiDiscrete
from dgfrac.space.assembly.workspace import call_on_arrays


class LevelSolver(Protocol):
    """Collective."""

    def set_up(self, matrix: PETSc.Mat) -> None:
        """Take the present values of the matrix, which is the same one until `close`."""

    def apply(self, rows: Array) -> Array:
        """Solve for each row."""

    def close(self) -> None:
        """Free the PETSc objects. The next `set_up` builds them again."""


class Whole(ExitStack):
    """A PETSc preconditioner.

    Args:
        block_size: Above 1, it works on dense blocks of this size, as an LU does fastest.
    """

    def __init__(
        self, system: SemiDiscrete, settings: Settings, options: Options, block_size: int = 1
    ) -> None:
        super().__init__()
        self._system, self._settings, self._options = system, settings, options
        self._block_size = block_size
        self._pc: PETSc.PC = PETSc.PC()

    def set_up(self, matrix: PETSc.Mat) -> None:
        if not self._pc:
            self._build(matrix)
        if self._block_size > 1:
            self._blocked.setValuesCSR(*matrix.getValuesCSR())
            self._blocked.assemble()
        self._pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self._pc.setUp()

    def apply(self, rows: Array) -> Array:
        results = np.empty(rows.shape)
        for row, result in zip(rows, results, strict=True):
            call_on_arrays(self._pc.apply, self._in, row, self._out, result)
        return results

    def _build(self, matrix: PETSc.Mat) -> None:
        self._in, self._out = matrix.createVecs()
        if self._block_size > 1:
            self._blocked = matrix = _in_blocks(matrix, self._block_size)
            self.callback(matrix.destroy)
        for vector in (self._in, self._out):
            self.callback(vector.destroy)
        self._pc = preconditioner(self._system, matrix, self._settings, self._options, self)


class ByField(ExitStack):
    """One sweep of Gauss–Seidel over the fields of a blocked space, with an LU for each field.

    Its cost is linear in the fields, where that of one LU for all is cubic. It is exact for a chain
    in which each field feeds only later ones. PETSc's field split cannot work in dense blocks.
    """

    def __init__(
        self, system: SemiDiscrete, settings: Settings, options: Options, block_size: int
    ) -> None:
        super().__init__()
        self._work, self._count = system.work, system.work.block_size
        self._solvers = [Whole(system, settings, options, block_size) for _ in range(self._count)]
        self._blocks: dict[tuple[int, int], PETSc.Mat] = {}

    def set_up(self, matrix: PETSc.Mat) -> None:
        if not self._blocks:
            self._build(matrix)
        for (row, column), block in self._blocks.items():
            matrix.createSubMatrix(self._unknowns[row], self._unknowns[column], block)
        for field, solver in enumerate(self._solvers):
            solver.set_up(self._blocks[field, field])
        self._coupled = [(i, j) for (i, j), block in self._blocks.items() if j < i and block.norm()]

    def apply(self, rows: Array) -> Array:
        fields = rows.reshape(len(rows), -1, self._count).transpose(2, 0, 1).copy()
        fed = np.empty(fields.shape[2])
        for field, solver in enumerate(self._solvers):
            feeding = [pair for pair in self._coupled if pair[0] == field]
            for pair in feeding:
                for source, residual in zip(fields[pair[1]], fields[field], strict=True):
                    call_on_arrays(self._blocks[pair].mult, self._in, source, self._out, fed)
                    residual -= fed
            fields[field] = solver.apply(fields[field])
        return np.stack(list(fields), axis=-1).reshape(rows.shape)

    def _build(self, matrix: PETSc.Mat) -> None:
        first, count = matrix.getOwnershipRange()[0], self._count
        self._unknowns = [
            PETSc.IS().createStride(self._work.size // count, first + field, count, self._work.comm)
            for field in range(count)
        ]
        for row in range(count):
            for column in range(row + 1):
                block = matrix.createSubMatrix(self._unknowns[row], self._unknowns[column])
                self._blocks[row, column] = block
        self._in, self._out = self._blocks[0, 0].createVecs()
        for each in (*self._unknowns, *self._blocks.values(), self._in, self._out):
            self.callback(each.destroy)
        for solver in self._solvers:
            self.callback(solver.close)
        self.callback(self._blocks.clear)


def _in_blocks(matrix: PETSc.Mat, size: int) -> PETSc.Mat:
    """An empty BAIJ matrix with room for this one's entries."""
    starts, columns, _ = matrix.getValuesCSR()
    shape = (matrix.getLocalSize()[0] // size, matrix.getSize()[1] // size)
    blocks = sparse.csr_array(
        (np.ones(len(columns)), columns // size, starts[::size].copy()), shape
    )
    blocks.sum_duplicates()
    pattern = [each.astype(PETSc.IntType) for each in (blocks.indptr, blocks.indices)]
    return PETSc.Mat().createBAIJ(matrix.getSizes(), size, csr=pattern, comm=matrix.comm)

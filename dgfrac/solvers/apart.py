"""Solving the stages apart, in the eigenvectors of their coupling."""

import numpy as np
from mpi4py import MPI

from dgfrac.arrays import Array
from dgfrac.solvers.complex_lu import BandLU, SparseLU, factoriser
from dgfrac.solvers.inverse import Inverse
from dgfrac.solvers.stage_operator import StageOperator

_ROUNDING = 1e-14  # times the condition of T; measured up to 12 stages


class Apart(Inverse):
    """With W = T Λ T⁻¹, the stages part into one matrix λM + J for each eigenvalue.

    Of a conjugate pair only one is factorised. Several couplings have nearly the same eigenvectors,
    so T is that of their sum, and each keeps the diagonal of T⁻¹WⱼT. That, and taking the middle
    stage's matrices for all, leaves a few iterations to a Krylov method.

    A real PETSc holds no complex matrix, so every rank gathers the whole and factorises it.

    Args:
        afresh: Whether factorising is cheap enough for every step.
    """

    patience = 6.0

    def __init__(self, operator: StageOperator, *, afresh: bool) -> None:
        super().__init__(operator)
        if not afresh:
            self.setup_cost, self.most_drift = 30.0, 2.0
        self._revision = -1
        self._lu: BandLU | SparseLU | None = None

    @property
    def exact(self) -> bool:
        return self._operator.separable

    def set_up(self) -> None:
        if self._revision != self._operator.revision:
            self._read_matrices()
        assert self._lu is not None
        eigenvalues = self._diagonalise()
        # Pivoting compares rows, so they must not differ in their units.
        sums = np.dot(self._operator.shifts, self._row_sums[:-1]) + self._row_sums[-1]
        self._row_scales = 1 / np.where(sums > 0, sums, 1.0)
        entries = eigenvalues @ self._entries[:-1] + self._entries[-1]
        entries *= self._row_scales[self._used_rows]
        self._lu.factorise(entries)

    def apply(self, residuals: Array) -> Array:
        assert self._lu is not None
        whole = self._gathered(residuals) * self._row_scales
        solution = self._from_modes @ self._lu.solve(self._to_modes @ whole)
        return np.ascontiguousarray(solution.real[:, self._owned])

    def release(self) -> None:
        if self.setup_cost:
            self._lu, self._revision = None, -1

    def _diagonalise(self) -> Array:
        """Find T, and return the diagonals of the T⁻¹WⱼT as [mode, term]."""
        couplings, shifts = np.array(self._operator.couplings), np.array(self._operator.shifts)
        values, vectors = np.linalg.eig((couplings / shifts[:, None, None]).sum(axis=0))
        inverse, kept = np.linalg.inv(vectors), values.imag >= 0
        self._to_modes = inverse[kept]
        self._from_modes = vectors[:, kept] * np.where(values[kept].imag > 0, 2.0, 1.0)
        self.rounding = _ROUNDING * float(abs(inverse).max()) if len(values) > 1 else 0.0
        return np.einsum("ma,jab,bm->mj", self._to_modes, couplings, vectors[:, kept])

    def _read_matrices(self) -> None:
        """Gather the entries of each Mⱼ and of J, where any of them has ever been non-zero."""
        operator, middle = self._operator, self._operator.middle
        if self._lu is None:
            self._read_pattern()
        masses = [operator.padded_masses(term)[middle] for term in range(len(operator.masses))]
        local = [matrix.getValuesCSR()[2] for matrix in (*masses, operator.jacobians[middle])]
        entries = self._gathered(np.array(local))
        used = self._used | entries.any(axis=0)
        size = self._work.global_size
        if self._lu is None or not np.array_equal(used, self._used):
            self._used, self._used_rows = used, self._rows[used]
            self._lu = factoriser(self._used_rows, self._columns[used], size)
        self._entries = entries.compress(used, axis=1)
        self._row_sums = np.array(
            [np.bincount(self._used_rows, each, size) for each in abs(self._entries)]
        )
        self._revision = operator.revision

    def _read_pattern(self) -> None:
        pattern = self._operator.jacobians[0]
        starts, columns, _ = pattern.getValuesCSR()
        self._owned = slice(*pattern.getOwnershipRange())
        rows = self._owned.start + np.repeat(np.arange(self._work.size), np.diff(starts))
        self._rows, self._columns = self._gathered(np.array([rows, columns], dtype=np.intp))
        self._used = self._rows == self._columns

    def _gathered(self, array: Array) -> Array:
        """The columns of all ranks, side by side."""
        comm: MPI.Comm = self._work.comm
        if comm.size == 1:
            return array
        counts = np.empty(comm.size, dtype=np.intp)
        comm.Allgather(np.array([array.size], dtype=np.intp), counts)
        whole = np.empty(counts.sum(), dtype=array.dtype)
        comm.Allgatherv(np.ascontiguousarray(array.T), (whole, counts))
        return whole.reshape(-1, len(array)).T

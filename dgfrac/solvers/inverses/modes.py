"""Σⱼ Wⱼ ⊗ Mⱼ + I ⊗ J on one rank, factorised in the eigenvectors of the couplings."""

import numpy as np

from dgfrac.arrays import Array, Indices
from dgfrac.solvers.inverses.complex_lu import factoriser

_ROUNDING = 1e-14  # times the largest entry of T⁻¹: the relative error of a solve


class Modes:
    """With W = T Λ T⁻¹, the stages part into one matrix λM + J for each eigenvalue.

    Of a conjugate pair only one is factorised. Several couplings have nearly the same eigenvectors,
    so T is that of their mean, and each keeps the diagonal of T⁻¹WⱼT.

    Args:
        rows, columns: The places of the entries.

    Attributes:
        terms: The numbers of the Mⱼ that are not zero.
        rounding: The relative error of `solve` with one term.
    """

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        self._rows, self._size, self._lu = rows, size, factoriser(rows, columns, size)

    def read(self, entries: Array) -> None:
        """Take one row of entries for each Mⱼ, and a last one for J."""
        self.terms = np.flatnonzero(entries[:-1].any(axis=1)).tolist() or [0]
        self._entries = entries[[*self.terms, -1]]
        self._row_sums = np.array(
            [np.bincount(self._rows, each, self._size) for each in abs(self._entries)]
        )

    def factorise(self, couplings: Array, shifts: Array) -> None:
        eigenvalues = self._diagonalise(couplings[self.terms], shifts[self.terms])
        # Pivoting compares rows, so they must not differ in their units.
        sums = shifts[self.terms] @ self._row_sums[:-1] + self._row_sums[-1]
        self._row_scales = 1 / np.where(sums > 0, sums, 1.0)
        entries = eigenvalues @ self._entries[:-1] + self._entries[-1]
        entries *= self._row_scales[self._rows]
        self._lu.factorise(entries)

    def solve(self, rhs: Array) -> Array:
        """Take one row for each stage."""
        return (self._from_modes @ self._lu.solve(self._to_modes @ (rhs * self._row_scales))).real

    def _diagonalise(self, couplings: Array, shifts: Array) -> Array:
        """Find T, and return the diagonals of the T⁻¹WⱼT as [mode, term]."""
        shapes = couplings / shifts[:, None, None]
        mean = shapes.sum(axis=0) / len(shapes)
        values, vectors = np.linalg.eig(mean)
        inverse, kept = np.linalg.inv(vectors), values.imag >= 0
        self._to_modes = inverse[kept]
        self._from_modes = vectors[:, kept] * np.where(values[kept].imag > 0, 2.0, 1.0)
        self.rounding = _ROUNDING * float(abs(inverse).max()) if len(values) > 1 else 0.0
        # Eigenvalues from T⁻¹WT itself would lose the digits of T's condition a second time.
        departures = np.einsum("ma,jab,bm->mj", self._to_modes, shapes - mean, vectors[:, kept])
        return (values[kept, None] + departures) * shifts

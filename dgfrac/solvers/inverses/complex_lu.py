"""LU with pivoting, on one rank, of several real or complex matrices with one pattern."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg import get_lapack_funcs

from dgfrac.arrays import Indices
from dgfrac.errors import StepFailure
from dgfrac.solvers.inverses.inverse import SINGULAR

type Numbers = NDArray[np.inexact]

_WIDEST_BAND = 64  # on either side; beyond it SuperLU is faster than LAPACK
_NARROW_BAND = 8  # as on an interval up to degree 3: no other order would repay the search
_PIVOT_THRESHOLD = 0.01  # SuperLU keeps the diagonal, and so its ordering, down to this share


class BandLU:
    """LAPACK's band solver. All matrices stand in one band, so that one call serves them."""

    def __init__(self, rows: Indices, columns: Indices, order: Indices, width: int) -> None:
        self._order, self._places, self._width = order, np.argsort(order), width
        down, across = self._places[rows], self._places[columns]
        self._height = 3 * width + 1  # Pivoting fills a third band.
        self._positions = across * self._height + 2 * width + down - across

    def factorise(self, entries: Numbers) -> None:
        """Take one row of entries for each matrix."""
        bands = np.zeros((len(entries), len(self._order) * self._height), dtype=entries.dtype)
        for band, values in zip(bands, entries, strict=True):
            band[self._positions] = values
        factorise, self._substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (bands,))
        self._factors, self._pivots, zero_pivot = factorise(
            bands.reshape(-1, self._height).T, self._width, self._width, overwrite_ab=True
        )
        if zero_pivot:
            raise StepFailure(SINGULAR)

    def solve(self, rhs: Numbers) -> Numbers:
        """Take one row for each matrix."""
        ordered, width = rhs.take(self._order, axis=1).ravel(), self._width
        solution, _ = self._substitute(
            self._factors, width, width, ordered, self._pivots, overwrite_b=True
        )
        return solution.reshape(rhs.shape).take(self._places, axis=1)


class SparseLU:
    """As `BandLU`, by SuperLU."""

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        self._indices, self._shape = (rows, columns), (size, size)

    def factorise(self, entries: Numbers) -> None:
        from scipy.sparse.linalg import splu  # slow to import, seldom needed

        matrices = (sparse.csc_array((each, self._indices), self._shape) for each in entries)
        try:
            self._factors = [
                splu(matrix, "MMD_AT_PLUS_A", _PIVOT_THRESHOLD, options={"SymmetricMode": True})
                for matrix in matrices
            ]
        except RuntimeError:
            raise StepFailure(SINGULAR) from None

    def solve(self, rhs: Numbers) -> Numbers:
        return np.array([lu.solve(row) for lu, row in zip(self._factors, rhs, strict=True)])


def factoriser(rows: Indices, columns: Indices, size: int) -> BandLU | SparseLU:
    """The faster of the two for matrices with entries at these places."""
    if (width := int(abs(rows - columns).max())) <= _NARROW_BAND:
        return BandLU(rows, columns, np.arange(size, dtype=np.int32), width)
    order = _narrowest_order(rows, columns, size)
    places = np.argsort(order)
    width = int(abs(places[rows] - places[columns]).max())
    if width > _WIDEST_BAND:
        return SparseLU(rows, columns, size)
    return BandLU(rows, columns, order, width)


def _narrowest_order(rows: Indices, columns: Indices, size: int) -> Indices:
    """The reverse Cuthill–McKee order."""
    graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
    graph += graph.T
    indices = (each.astype(PETSc.IntType) for each in (graph.indptr, graph.indices))
    matrix = PETSc.Mat().createAIJ(graph.shape, csr=(*indices, graph.data), comm=PETSc.COMM_SELF)
    order = matrix.getOrdering("rcm")[0].getIndices()
    matrix.destroy()
    return order.astype(np.intp)

"""Factorising so few unknowns that a sparse matrix would cost more to set up than to solve with."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from scipy.linalg import lapack

from dgfrac.arrays import Array
from dgfrac.errors import StepFailure
from dgfrac.solvers.inverses.inverse import SINGULAR, Inverse

type Solver = Callable[[Array], Array]

MOST_DENSE = 80  # unknowns of all stages; no more than `Workspace.dense_transpose` takes


class Dense(Inverse):
    """K as one dense matrix, on one rank."""

    @property
    def exact(self) -> bool:
        return True

    def set_up(self) -> None:
        operator, size = self._operator, self._work.size
        stages = np.arange(operator.stages)
        matrix = np.zeros((size, len(stages), size, len(stages)))
        matrix[:, stages, :, stages] = self._entries(operator.jacobians)
        for coupling, masses in zip(operator.couplings, operator.masses, strict=True):
            matrix += self._entries(masses).transpose(1, 2, 0)[:, None] * coupling[:, None]
        self._solve = factorized(matrix.reshape(size * len(stages), -1))

    def apply(self, residuals: Array) -> Array:
        return self._solve(residuals)

    def _entries(self, matrices: list[PETSc.Mat]) -> Array:
        """[stage, row, column], with one stage for all if they share a matrix."""
        distinct = matrices[:1] if matrices[0] is matrices[-1] else matrices
        return np.array([self._work.dense_transpose(each) for each in distinct]).swapaxes(1, 2)


def factorized(matrix: Array) -> Solver:
    """By an LU, for rows of very unlike units. The stages run fastest in the matrix."""
    scales = abs(matrix).max(axis=1)
    if not (scales.min() > 0 and scales.max() < np.inf):
        raise StepFailure(SINGULAR)
    lu, pivots, singular = lapack.dgetrf((matrix / scales[:, None]).T, overwrite_a=True)
    if singular:
        raise StepFailure(SINGULAR)

    def solve(rhs: Array) -> Array:
        solution, _ = lapack.dgetrs(lu, pivots, rhs.T.ravel() / scales, trans=1)
        return solution.reshape(-1, len(rhs)).T.copy()

    return solve

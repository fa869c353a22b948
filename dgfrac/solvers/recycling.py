"""First guesses from the span of earlier increments."""

from collections import deque

import numpy as np
from mpi4py import MPI

from dgfrac.arrays import Array, row_products
from dgfrac.solvers.stage_operator import StageOperator

_ROOM = 24  # vectors in the basis, and three more for each stage
_RECENT = 14  # increments, and one more for each stage, whose span stays when the room is full
_NEW = 1e-4  # a correction with less than this share outside the basis adds only rounding
_ROUNDING = 1e-8  # the same for a direction, whose length says nothing of its worth


class RecycledSpace:
    """Solves the equations of a step in a small orthonormal basis V, for a steady operator J.

    Diffusion leaves few shapes alive, so this guess often meets the tolerance and saves the
    solve. V takes in only what a guess lacked.
    """

    def __init__(self, operator: StageOperator) -> None:
        self._operator, self._work, stages = operator, operator.work, operator.stages
        self._matrices = [each[0] for each in (*operator.masses, operator.jacobians)]
        room = _ROOM + 3 * stages
        self._basis, self._count = np.empty((room, self._work.size)), 0
        self._projected = np.zeros((len(self._matrices), room, room))  # each VᵀMⱼV, and VᵀJV
        self._recent: deque[Array] = deque(maxlen=_RECENT + stages)  # as coordinates in V

    def guess(self, rhs: Array, *, remember: bool) -> Array:
        """The Galerkin solution. With `remember`, it counts as an increment of the run."""
        count, stages = self._count, len(rhs)
        projected = self._projected[:, :count, :count]
        masses, jacobian = projected[:-1], projected[-1]
        matrix = np.einsum("jik,jab->iakb", self._operator.couplings, masses, order="C")
        matrix[range(stages), :, range(stages)] += jacobian
        load, found = self._products(rhs).ravel(), np.zeros((stages, len(self._basis)))
        try:
            solution = np.linalg.solve(matrix.reshape(len(load), len(load)), load)
            found[:, :count] = solution.reshape(stages, count)
        except np.linalg.LinAlgError:
            pass  # Zero is a guess too.
        if remember:
            self._recent.extend(found)
        return found[:, :count] @ self._basis[:count]

    def extend(self, corrections: Array) -> None:
        """Take in what had to be added to the last remembered guess."""
        stages = len(corrections)
        added = self._take_in(corrections, _NEW)
        for coordinates, more in zip(list(self._recent)[-stages:], added, strict=True):
            coordinates += more
        self._make_room(stages)

    def enrich(self, directions: Array) -> None:
        """Take in these vectors, and forget the last remembered guess in favour of the next."""
        self._make_room(len(directions) + self._operator.stages)
        for _ in range(self._operator.stages):
            self._recent.pop()
        self._take_in(directions, _ROUNDING)

    def _make_room(self, vectors: int) -> None:
        if self._count + vectors > len(self._basis):
            self._shrink()

    def _products(self, rows: Array) -> Array:
        return self._work.reduce(row_products(rows, self._basis[: self._count]), MPI.SUM)

    def _take_in(self, rows: Array, least: float) -> Array:
        """Add what rows have outside V, if above the share `least`. Return their coordinates.

        The old vectors meet all rows at once, since reading them is what takes the time.
        """
        work, old, coordinates = self._work, self._count, np.zeros((len(rows), len(self._basis)))
        rests = rows.copy()
        for _ in range(2):  # Gram–Schmidt needs a second pass to keep V orthogonal.
            known = self._products(rests)
            rests -= known @ self._basis[:old]
            coordinates[:, :old] += known
        for row, rest, found in zip(rows, rests, coordinates, strict=True):
            new = slice(old, self._count)
            for _ in range(2 if self._count > old else 0):
                known = work.reduce(self._basis[new] @ rest, MPI.SUM)
                rest -= known @ self._basis[new]
                found[new] += known
            if (length := work.norm(rest)) > least * work.norm(row):
                self._basis[self._count], found[self._count] = rest / length, length
                self._count += 1
        if self._count > old:
            self._project(slice(old, self._count))
        return coordinates

    def _project(self, new: slice) -> None:
        count, rows = self._count, self._basis[new]
        products = self._products(self._work.two_sided_images(self._matrices, rows))
        products = products.reshape(len(self._matrices), 2, len(rows), count)
        self._projected[:, :count, new] = products[:, 0].swapaxes(1, 2)
        self._projected[:, new, :count] = products[:, 1]

    def _shrink(self) -> None:
        count = self._count
        turn = np.linalg.qr(np.array(self._recent)[:, :count].T).Q
        self._count = kept = turn.shape[1]
        self._basis[:kept] = turn.T @ self._basis[:count]
        self._projected[:, :kept, :kept] = turn.T @ self._projected[:, :count, :count] @ turn
        for coordinates in self._recent:
            coordinates[:kept], coordinates[kept:] = coordinates[:count] @ turn, 0.0

"""Solving the stages apart, in the eigenvectors of their coupling."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from dgfrac.arrays import Array
from dgfrac.solvers.inverses.inverse import Inverse
from dgfrac.solvers.inverses.modes import Modes
from dgfrac.solvers.stage_operator import StageOperator


class _Link(NamedTuple):
    """Some unknowns, the entries among them, and those by which earlier links feed them."""

    unknowns: slice
    modes: Modes
    own: NDArray[np.intp]
    fed: NDArray[np.intp]


class Apart(Inverse):
    """K in `Modes`, with the middle stage's matrices for all stages.

    Fields that form a chain, in which none acts back on an earlier one, are solved one after the
    other. Each then has the eigenvectors of its own coupling. A real PETSc holds no complex matrix,
    so every rank gathers the whole and factorises it.

    Args:
        afresh: Whether factorising is cheap enough for every step.
    """

    patience = 6.0

    def __init__(self, operator: StageOperator, *, afresh: bool) -> None:
        super().__init__(operator)
        if not afresh:
            self.setup_cost, self.most_drift = 30.0, 2.0
        self._revision = -1
        self._links: list[_Link] = []
        self._used: NDArray[np.bool_]  # for each Mⱼ and J, the entries that have been non-zero

    @property
    def exact(self) -> bool:
        operator = self._operator
        if not operator.uniform:
            return False
        if operator.couplings_alike:
            return True
        self._read_matrices()
        return all(len(link.modes.terms) == 1 for link in self._links)

    def set_up(self) -> None:
        self._read_matrices()
        couplings, shifts = np.array(self._operator.couplings), np.array(self._operator.shifts)
        for link in self._links:
            link.modes.factorise(couplings, shifts)
        self.rounding = max(link.modes.rounding for link in self._links)

    def apply(self, residuals: Array) -> Array:
        whole = self._gathered(residuals)
        solution = np.zeros(whole.shape)
        for link, feed in zip(self._links, self._feeds, strict=True):
            rhs = whole[:, link.unknowns]
            if feed is not None:
                rhs = rhs - (feed @ solution.T).T
            solution[:, link.unknowns] = link.modes.solve(rhs)
        return np.ascontiguousarray(solution[:, self._owned])

    def release(self) -> None:
        if self.setup_cost:
            self._links, self._revision = [], -1

    def _read_matrices(self) -> None:
        """Gather the entries of each Mⱼ and of J, where any of them has ever been non-zero."""
        operator, middle = self._operator, self._operator.middle
        if self._revision == operator.revision:
            return
        if not self._links:
            self._read_pattern()
        masses = [operator.padded_masses(term)[middle] for term in range(len(operator.masses))]
        local = [matrix.getValuesCSR()[2] for matrix in (*masses, operator.jacobians[middle])]
        entries = self._gathered(np.array(local))
        used = self._used | (entries != 0)
        if not self._links or not np.array_equal(used, self._used):
            self._used = used
            self._links = self._chain()
        for link in self._links:
            link.modes.read(entries.take(link.own, axis=1))
        self._feeds = [self._feed(link, entries[-1]) for link in self._links]
        self._revision = operator.revision

    def _chain(self) -> list[_Link]:
        """A link for each field if the fields form a chain, and else one for all."""
        count, used = self._work.block_size, self._used.any(axis=0)
        lags = self._rows % count - self._columns % count
        forward, backward = (lags[used] >= 0).all(), (lags[used] <= 0).all()
        if not (forward or backward) or (self._used[:-1] & (lags != 0)).any():
            count, lags = 1, np.zeros_like(lags)
        links = []
        for field in range(count) if forward else reversed(range(count)):
            in_field = used & (self._rows % count == field)
            own = np.flatnonzero(in_field & (lags == 0))
            fed = np.flatnonzero(in_field & (lags != 0))
            places = self._rows[own] // count, self._columns[own] // count
            modes = Modes(*places, self._work.global_size // count)
            links.append(_Link(slice(field, None, count), modes, own, fed))
        return links

    def _feed(self, link: _Link, entries: Array) -> sparse.csr_array | None:
        if not len(link.fed):
            return None
        size, count = self._work.global_size, len(self._links)
        places = self._rows[link.fed] // count, self._columns[link.fed]
        return sparse.csr_array((entries[link.fed], places), (size // count, size))

    def _read_pattern(self) -> None:
        pattern = self._operator.jacobians[0]
        starts, columns, _ = pattern.getValuesCSR()
        self._owned = slice(*pattern.getOwnershipRange())
        rows = self._owned.start + np.repeat(np.arange(self._work.size), np.diff(starts))
        self._rows, self._columns = self._gathered(np.array([rows, columns], dtype=np.intp))
        self._used = np.zeros((len(self._operator.masses) + 1, len(self._rows)), dtype=bool)
        self._used[-1] = self._rows == self._columns

    def _gathered(self, array: Array) -> Array:
        """The columns of all ranks, side by side."""
        comm: MPI.Comm = self._work.comm
        if comm.size == 1:
            return array
        counts = np.empty(comm.size, dtype=np.intp)
        comm.Allgather(np.array([array.size], dtype=np.intp), counts)
        whole = np.empty(counts.sum(), dtype=array.dtype)
        comm.Allgatherv(np.ascontiguousarray(array.T), (whole, counts.tolist()))
        return whole.reshape(-1, len(array)).T

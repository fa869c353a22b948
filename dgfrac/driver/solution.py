"""What `solve` returns."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dgfrac.arrays import Array
from dgfrac.driver.level import Level
from dgfrac.driver.reduced_level import sample_levels
from dgfrac.solvers.stats import Stats


class Solution:
    """The saved levels of a run, which can be indexed and iterated over.

    The methods are collective, and give the same array on every rank, with one row or entry for
    each saved time.

    Attributes:
        times: The saved times, in increasing order.
        grid: Every level that the run stepped through, saved or not.
        stats: Counts of the work done.
    """

    def __init__(self, saved: list[Level], last: Level, grid: Array, stats: Stats) -> None:
        self._saved, self._last = saved, last
        self.times = np.array([level.t for level in saved])
        self.grid, self.stats = grid, stats

    @property
    def final(self) -> fem.Function:
        """u at the end of the run."""
        return self._last.u

    def sample(self, points: ArrayLike) -> Array:
        """u at the points, one in each column; on a facet, the mean of the sides."""
        return sample_levels([self._last, *self._saved], points)[1:]

    def field(self, name: str | int) -> "Solution":
        """The solution of one field of a `Coupled` problem, or one subspace of a `Variational`."""
        solution = copy.copy(self)
        solution._last = self._last.field(name)
        solution._saved = [level.field(name) for level in self]
        return solution

    def total(self, region: Any = None) -> Array:
        """The integral of u over a region (a name, tag or locator), or over the whole domain."""
        return np.array([level.total(region) for level in self])

    def stored(self, region: Any = None) -> Array:
        """The integral of capacity · storage over a region, or over the whole domain."""
        return np.array([level.stored(region) for level in self])

    def flux(self, boundary: Any = None) -> Array:
        """The numerical flux (vu − κ∇u)·n out through a part of the boundary, or all of it."""
        return np.array([level.flux(boundary) for level in self])

    def __len__(self) -> int:
        return len(self._saved)

    def __getitem__(self, index: int) -> Level:
        return self._saved[index]

    def __iter__(self) -> Iterator[Level]:
        return iter(self._saved)

    def __repr__(self) -> str:
        return f"Solution(times={np.array2string(self.times, threshold=6)}, stats={self.stats})"

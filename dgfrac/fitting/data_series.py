"""Measurements put in order, as curves in time or as profiles in space."""

from typing import NamedTuple

import numpy as np

from dgfrac.arrays import Array
from dgfrac.fitting.measurements import Measurements


class DataSeries(NamedTuple):
    """The rows that differ only in one of (t, x, y, z), each group in order of that one.

    Attributes:
        table: The time and the coordinates of each measurement.
        along: The column of `table` that varies.
        rows: The indices of each curve's measurements.
    """

    table: Array
    along: int
    rows: list[np.ndarray]

    @property
    def axis(self) -> Array:
        return self.table[:, self.along]


def series_of(data: Measurements) -> DataSeries:
    """The way to split the data into the fewest curves."""
    table = np.column_stack([data.t, data.points])
    return min((_split(table, along) for along in range(table.shape[1])), key=lambda s: len(s.rows))


def _split(table: Array, along: int) -> DataSeries:
    others = np.delete(table, along, axis=1)
    order = np.lexsort([table[:, along], *others.T[::-1]])
    starts = np.flatnonzero(np.diff(others[order], axis=0).any(axis=1)) + 1
    return DataSeries(table, along, np.split(order, starts))

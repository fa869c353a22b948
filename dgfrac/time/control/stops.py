"""The times that steps should land on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dgfrac.arrays import Array
from dgfrac.errors import warn
from dgfrac.time.levels import Adaptive
from dgfrac.time.step import SAME_TIME

_SAME_PEAK = 1e-6  # as a fraction of t
_RESOLVED = 0.05  # a step of this share of a pulse's length may hold its end unremarked


class Events(NamedTuple):
    """What is known beforehand of the data's course in time."""

    switches: Sequence[float]
    """Where it jumps or kinks."""
    peaks: Sequence[float]
    """Where it is smooth, but may hold a pulse so narrow that a long step would not see it."""


class Stops:
    """The end, the breaks, the events and any `pauses`, less those that all but repeat another."""

    def __init__(self, times: Adaptive, events: Events, pauses: Sequence[float]) -> None:
        stops = np.array([0.0, times.end])
        for breaks in (events.switches, times.breaks):
            stops = joined(stops, breaks)
        self._breaks = set(stops.tolist())
        self._stops = joined(joined(stops, pauses), events.peaks, _SAME_PEAK)

    def after(self, time: float) -> float:
        return float(self._stops[self._stops.searchsorted(time, side="right")])

    def is_break(self, time: float) -> bool:
        return time in self._breaks


def warn_of_missed(switches: Sequence[float], levels: Array) -> None:
    """A step that holds a switch shifts it, and can lose a short pulse altogether."""
    times = joined(np.zeros(1), switches)
    gaps = np.diff(times, append=np.inf)
    for time, gap in zip(times[1:], np.minimum(gaps[:-1], gaps[1:]), strict=True):
        begin, end = levels[levels.searchsorted(time) - 1 :][:2]
        inside = min(time - begin, end - time) > SAME_TIME * time
        if inside and end - begin > _RESOLVED * gap:
            warn(
                f"The data switch at t = {time:.10g}, inside the step from {begin:.6g} to "
                f"{end:.6g}, so a pulse may be lost or have the wrong size. Put a level there, or "
                "let a tolerance choose the steps."
            )
            return


def joined(known: Array, others: Sequence[float] | Array, closeness: float = SAME_TIME) -> Array:
    """Add, in order, those that differ from the rest by more than this fraction."""
    new = np.unique(others)
    new = new[np.diff(new, prepend=-np.inf) > closeness * new]
    below, above = (known.searchsorted(new * (1 + side * closeness)) for side in (-1, 1))
    return np.union1d(known, new[below == above])

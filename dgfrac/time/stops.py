"""The times that adaptive steps land on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dgfrac.time.levels import Adaptive
from dgfrac.time.step import SAME_TIME

_SAME_PEAK = 1e-3  # as a fraction of the run


class Events(NamedTuple):
    """What is known beforehand of the data's course in time."""

    switches: Sequence[float]
    """Where it jumps or kinks."""
    peaks: Sequence[float]
    """Where it is smooth, but may hold a pulse so narrow that a long step would not see it."""


class Stops:
    """The end, the breaks and the events, less those that all but repeat an earlier one."""

    def __init__(self, times: Adaptive, events: Events) -> None:
        self._breaks: list[float] = []
        for time in (times.end, *events.switches, *times.breaks):
            if time > 0 and _apart(time, self._breaks, SAME_TIME * time):
                self._breaks.append(time)
        stops = self._breaks.copy()
        for time in events.peaks:
            if _apart(time, stops, _SAME_PEAK * times.end):
                stops.append(time)
        self._stops = np.sort(np.array(stops, dtype=float))

    def after(self, time: float) -> float:
        return float(self._stops[self._stops.searchsorted(time, side="right")])

    def is_break(self, time: float) -> bool:
        return time in self._breaks


def _apart(time: float, others: list[float], distance: float) -> bool:
    return all(abs(time - other) > distance for other in others)

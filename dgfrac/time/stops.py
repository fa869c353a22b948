"""The times that steps should land on."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dgfrac.arrays import Array
from dgfrac.time.levels import Adaptive
from dgfrac.time.step import SAME_TIME

_SAME_PEAK = 1e-3  # as a fraction of the run
_RESOLVED = 0.05  # a step of this share of a pulse's length may hold its end unremarked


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


def warn_of_missed(switches: Sequence[float], levels: Array) -> None:
    """A step that holds a switch shifts it, and can lose a short pulse altogether."""
    times = np.unique([0.0, *switches])
    times = times[np.diff(times, prepend=-np.inf) > SAME_TIME * times]
    gaps = np.diff(times, append=np.inf)
    for time, gap in zip(times[1:], np.minimum(gaps[:-1], gaps[1:]), strict=True):
        begin, end = levels[levels.searchsorted(time) - 1 :][:2]
        inside = min(time - begin, end - time) > SAME_TIME * time
        if inside and end - begin > _RESOLVED * gap:
            warnings.warn(
                f"The data switch at t = {time:.10g}, inside the step from {begin:.6g} to "
                f"{end:.6g}, so a pulse may be lost or have the wrong size. Put a level there, or "
                "let a tolerance choose the steps.",
                stacklevel=2,
            )
            return


def _apart(time: float, others: list[float], distance: float) -> bool:
    return all(abs(time - other) > distance for other in others)

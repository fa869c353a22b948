"""Telling when a run has stopped making headway."""

import numpy as np

from dgfrac.time.states import State

# All tuned, so that no run that ends in reasonable time is stopped.
_TINY_STEP, _MOST_TINY_STEPS = 1e-6, 200  # in a row, each below this part of the way so far
_MOST_FORCED_STEPS = 20  # in a row, each as short as can be and still too inexact
_WINDOW = 300  # attempts, over which a struggle is judged
_STRUGGLE = 0.25  # the share of rejections that no smooth solution causes
_MOST_STRUGGLING_ATTEMPTS = 3e4  # that the rest of the run may take at that pace


class Stalls:
    """Counts steps that are tiny, forced or hard won."""

    def __init__(self, end: float) -> None:
        self._end, self._tiny, self._forced = end, 0, 0
        self.start_at(0.0)

    def start_at(self, time: float) -> None:
        self._since, self._attempts, self._rejections = time, 0, 0

    def cause(
        self, begin: float, end: float, origin: float, rejections: int, *, forced: bool
    ) -> str | None:
        """Count an accepted step, and say why the run should end, if it should."""
        way = min(begin - origin, self._end - begin)
        self._tiny = self._tiny + 1 if end - begin < _TINY_STEP * way else 0
        self._forced = self._forced + 1 if forced else 0
        if self._tiny > _MOST_TINY_STEPS or self._forced > _MOST_FORCED_STEPS:
            return "the steps have become too short to reach the end"
        self._attempts += 1 + rejections
        self._rejections += rejections
        if self._attempts < _WINDOW:
            return None
        needed = self._attempts * (self._end - end) / (end - self._since)
        struggling = self._rejections > _STRUGGLE * self._attempts
        self.start_at(end)
        if struggling and needed > _MOST_STRUGGLING_ATTEMPTS:
            return f"steps keep failing, and at this pace the rest would take {needed:.0e} of them"
        return None

    def state(self) -> State:
        counts = [self._tiny, self._forced, self._attempts, self._rejections]
        return {"stalls": np.array([self._since, *counts])}

    def restore(self, state: State) -> None:
        self._since, *counts = state["stalls"].tolist()
        self._tiny, self._forced, self._attempts, self._rejections = map(int, counts)

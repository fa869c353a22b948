"""Timing, checking that both sides solve the same problem, and the rows of the table."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_ENOUGH_SECONDS, _MOST_RUNS = 3.0, 15


class Row(NamedTuple):
    what: str
    measured: str
    figure: float
    at_least: float | None = None
    at_most: float | None = None

    def __str__(self) -> str:
        target = ""
        if self.at_least is not None:
            target = f"≥ {self.at_least:g}" + (", missed" if self.figure < self.at_least else "")
        if self.at_most is not None:
            target = f"≤ {self.at_most:g}" + (", missed" if self.figure > self.at_most else "")
        figure = f"{self.figure:.3g}" if self.figure < 1000 else f"{self.figure:.0f}"
        return f"| {self.what} | {self.measured} | {figure} | {target} |"


def race(*works: Callable[[], Any], least_runs: int = 1) -> list[tuple[float, Any]]:
    """The best wall time of each work, and its result. They take turns, and short ones repeat.

    Raise `least_runs` where a target lies within the noise of one run.
    """
    times: list[list[float]] = [[] for _ in works]
    results = [None] * len(works)
    for _ in range(_MOST_RUNS):
        for i, work in enumerate(works):
            if len(times[i]) < least_runs or sum(times[i]) < _ENOUGH_SECONDS:
                began = time.perf_counter()
                results[i] = work()
                times[i].append(time.perf_counter() - began)
    return [(min(seconds), result) for seconds, result in zip(times, results, strict=True)]


def against(first: float, second: float) -> str:
    return f"{duration(first)} against {duration(second)}"


def duration(seconds: float) -> str:
    if seconds < 1e-3:
        return f"{1e6 * seconds:.0f} µs"
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def require_agreement(ours: np.ndarray, theirs: np.ndarray, tolerance: float) -> None:
    difference = abs(ours - theirs).max() / abs(theirs).max()
    if not difference <= tolerance:
        raise RuntimeError(f"The two sides differ by {difference:.1e}, so no ratio means anything.")

"""The ways to ask for time levels."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from dgfrac.arrays import Array
from dgfrac.errors import InputError, finite_number, positive_integer, positive_number
from dgfrac.model.derivatives import Derivative
from dgfrac.time.exponentials import SHORTEST_LAG
from dgfrac.time.stepper import Scheme

_MOST_DECADES = 250  # between the first step and the end, with the default grading
_TIGHTEST_TOLERANCE = 1e-12
_MOST_ADAPTIVE_STEPS = 1e7


@dataclass(frozen=True)
class Graded:
    """The levels end · (n/steps)^grading for n = 0 … steps.

    The default grading is the scheme's order over the derivative's highest order, which gives
    the full order for solutions like t^α. It is capped so that the first step does not underflow.
    """

    end: float
    steps: int
    grading: float | None = None

    def __post_init__(self) -> None:
        positive_number("end", self.end)
        positive_integer("steps", self.steps)
        if self.grading is not None and finite_number("grading", self.grading) < 1:
            raise InputError(f"grading must be at least 1 (uniform steps), not {self.grading!r}.")


@dataclass(frozen=True)
class Adaptive:
    """Levels from 0 to `end`, chosen so that the error in time meets `tolerance`.

    Args:
        end: The final time.
        tolerance: The error allowed at each saved time, relative to the solution's largest
            value. It covers time, not space.
        breaks: Times where data jumps or kinks. Levels land on them.
        reduced: Whether a linear problem with a steady operator may be stepped in a small basis,
            where that is faster. The tolerance covers the error of the basis too.
    """

    end: float
    tolerance: float
    _: KW_ONLY
    breaks: Sequence[float] = ()
    reduced: bool = True

    def __post_init__(self) -> None:
        positive_number("end", self.end)
        if not _TIGHTEST_TOLERANCE <= positive_number("tolerance", self.tolerance) < 1:
            raise InputError(
                f"A tolerance of {self.tolerance!r} cannot be met or means nothing: it must be "
                f"below 1 and, in double precision, at least {_TIGHTEST_TOLERANCE}."
            )
        if not isinstance(self.reduced, bool | np.bool_):
            raise InputError(
                f"reduced must be True or False, not {self.reduced!r}.", subject="reduced"
            )
        breaks = as_times("breaks", self.breaks)
        for time in breaks:
            if not 0 <= time <= self.end:
                raise InputError(f"breaks must lie from 0 to end = {self.end}, not at {time}.")
        object.__setattr__(self, "breaks", tuple(np.unique(breaks).tolist()))


type Times = Graded | Adaptive | Sequence[float] | Array


def as_times(name: str, given: object) -> Array:
    """Return a flat array of finite numbers, or refuse them by name."""
    try:
        if isinstance(given, str):
            raise TypeError
        listed = isinstance(given, Iterable) and not isinstance(given, np.ndarray)
        times = np.array(list(given) if listed else given, dtype=float, ndmin=1)  # type: ignore[call-overload]
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a sequence of numbers, not {given!r}.") from None
    if times.ndim != 1 or not np.isfinite(times).all():
        raise InputError(f"{name} must be a flat sequence of finite numbers, not {given!r}.")
    return times


def check_reach(times: Adaptive, derivative: Derivative, scheme: Scheme) -> None:
    """Refuse at once a tolerance that a scheme of low order would chase for hours."""
    order = scheme.order(derivative)
    if (steps := times.tolerance ** (-1 / order)) > _MOST_ADAPTIVE_STEPS:
        raise InputError(
            f"The tolerance {times.tolerance:g} cannot be met by {scheme}: at order {order:.3g} it "
            f"would take about {steps:.0e} steps. Use Radau with more stages, which is the default "
            "for Adaptive, or loosen the tolerance."
        )


def fixed_levels(times: Times, derivative: Derivative, scheme: Scheme) -> Array:
    """The levels of `Graded` or of a sequence, checked."""
    if isinstance(times, Graded):
        return _graded_levels(times, derivative, scheme)
    levels = as_times("times", times)
    if len(levels) < 2 or levels[0] != 0:
        raise InputError(
            "times must be Graded(end, steps), Adaptive(end, tolerance), or an increasing sequence "
            f"of at least two levels that starts at 0, not {np.array2string(levels, threshold=6)}."
        )
    for n in np.flatnonzero(np.diff(levels) < SHORTEST_LAG)[:1]:
        raise InputError(
            f"times must be strictly increasing, but {levels[n + 1]} follows {levels[n]}."
        )
    return levels


def _graded_levels(times: Graded, derivative: Derivative, scheme: Scheme) -> Array:
    # Under this cap, more steps still shorten the first one.
    steepest = _MOST_DECADES / (1 + math.log10(times.steps))
    # Exchange alone has order 0, and its solutions are smooth.
    highest = max(term.order for term in derivative.terms)
    optimal = scheme.order(derivative) / highest if highest else 1.0
    grading = times.grading or min(optimal, steepest)
    levels = times.end * (np.arange(times.steps + 1) / times.steps) ** grading
    if levels[1] < SHORTEST_LAG:
        raise InputError(
            f"With grading {grading} and {times.steps} steps the first step underflows. Use a "
            f"grading from 1 to {steepest:.0f}, or leave it out."
        )
    return levels

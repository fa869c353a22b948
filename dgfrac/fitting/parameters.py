"""The free parameters of a fit: their names, starts, bounds and sizes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

import numpy as np

from dgfrac.arrays import Array
from dgfrac.errors import InputError, finite_number

type Free = Mapping[str, float | Sequence[float | None]]
"""For each name a start, or (start, min, max)."""

_MARGIN = 1e-9  # of a parameter's size: how close to a bound the model is asked
_START_MARGIN = 1e-3


@dataclass(frozen=True, eq=False)
class Parameters:
    """Arrays with one entry for each name. `size` stands in for the unit, which is unknown."""

    names: tuple[str, ...]
    start: Array
    lower: Array
    upper: Array
    size: Array

    @classmethod
    def checked(cls, free: Free) -> Self:
        if not isinstance(free, Mapping) or not free:
            raise InputError(
                "free must map one or more names to a start or to (start, min, max), as in "
                f"{{'order': (0.8, 0, 1)}}, not {free!r}."
            )
        start, lower, upper = np.array([_triple(*item) for item in free.items()]).T
        size = np.minimum(np.where(start == 0, 1.0, np.abs(start)), upper - lower)
        return cls(tuple(free), start, lower, upper, size)

    def __len__(self) -> int:
        return len(self.names)

    def first_trial(self) -> Array:
        """The start, moved off the bounds and off round numbers.

        UFL drops a factor of exactly 0 or 1, even one such as 2 * k or a − b, and that would give
        the start other forms than every later trial.
        """
        uneven = _MARGIN * self.size * np.sqrt(np.arange(len(self)) + math.pi)
        return self.inside(self.start - np.where(self.start > 0, uneven, -uneven), _START_MARGIN)

    def inside(self, values: Array, margin: float = _MARGIN) -> Array:
        """Keep off the bounds themselves, where an order or a weight of 0 would be refused."""
        gap = margin * np.minimum(self.size, self.upper - self.lower)
        return np.clip(values, self.lower + gap, self.upper - gap)

    def on_bound(self, values: Array) -> Array:
        """The bound that each value has reached, or NaN."""
        low, high = (self.inside(bound, 10 * _MARGIN) for bound in (self.lower, self.upper))
        return np.where(values <= low, self.lower, np.where(values >= high, self.upper, np.nan))

    def limited(self, index: int, limit: float, *, above: bool) -> Self:
        """A copy with one bound replaced."""
        bounds = np.array([self.lower, self.upper])
        bounds[int(above), index] = limit
        return replace(self, lower=bounds[0], upper=bounds[1])

    def only(self, indices: Iterable[int], start: Array) -> Self:
        """Some of the parameters, with a new start."""
        kept = list(indices)
        arrays = (array[kept] for array in (start, self.lower, self.upper, self.size))
        return type(self)(tuple(self.names[index] for index in kept), *arrays)

    def named(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def in_words(self, values: Array) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in self.named(values).items())


def _triple(name: object, given: object) -> tuple[float, float, float]:
    if not isinstance(name, str):
        raise InputError(f"The name of a free parameter must be text, not {name!r}.")
    entries = list(given) if isinstance(given, tuple | list | np.ndarray) else [given, None, None]
    if len(entries) != 3:
        raise InputError(
            f"Give {name} a start, or (start, min, max) with None for no bound, not {given!r}."
        )
    start = finite_number(f"The start of {name}", entries[0])
    lower = -math.inf if entries[1] is None else entries[1]
    upper = math.inf if entries[2] is None else entries[2]
    if not (isinstance(lower, Real) and isinstance(upper, Real) and lower < upper):
        raise InputError(
            f"The bounds of {name} must be numbers with min < max, not {lower!r} and {upper!r}. "
            "A parameter that is to keep its value should not be free."
        )
    if not float(lower) <= start <= float(upper):
        raise InputError(
            f"{name} starts at {start:g}, outside its bounds {lower:g} and {upper:g}. The order "
            "is (start, min, max)."
        )
    return start, float(lower), float(upper)

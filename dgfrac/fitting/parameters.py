"""The free parameters of a fit: their names, starts, bounds and sizes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Self

import numpy as np

from dgfrac.arrays import Array
from dgfrac.errors import InputError, finite_number

type Range = float | Sequence[float | None]
"""A start, or (start, min, max)."""
type Values = Mapping[str, float]

_MARGIN = 1e-9  # of a parameter's size: how close to a bound the model is asked
_START_MARGIN = 1e-3
_SPREAD = 10.0  # the factor about a start within which others are drawn, if the bounds say little


@dataclass(frozen=True, eq=False)
class FreeParameters:
    """Arrays with one entry for each name. `size` stands in for the unit, which is unknown.

    `fixed` holds the values of the fit's other parameters, where a search varies only some.
    """

    names: tuple[str, ...]
    start: Array
    lower: Array
    upper: Array
    size: Array
    fixed: Values = field(default_factory=dict)

    @classmethod
    def checked(cls, free: Mapping[str, Range]) -> Self:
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

    def only(self, kept: Sequence[int], values: Array) -> Self:
        """Some of the parameters, which start from these values. The others are fixed at them."""
        names = tuple(self.names[index] for index in kept)
        start, lower, upper, size = (
            a[list(kept)] for a in (values, self.lower, self.upper, self.size)
        )
        return type(self)(names, start, lower, upper, size, self.with_fixed(values))

    def extended(self, name: str, start: float, size: float) -> Self:
        """A copy with one more parameter, which has no bounds."""
        arrays = self.start, self.lower, self.upper, self.size
        starts, lower, upper, sizes = map(np.append, arrays, (start, -math.inf, math.inf, size))
        return type(self)((*self.names, name), starts, lower, upper, sizes, self.fixed)

    def other_starts(self, count: int) -> list[Self]:
        """Copies that start from a Latin hypercube within the bounds. It is the same every time."""
        random = np.random.default_rng(0)
        shares = [(random.permutation(count) + random.random(count)) / count for _ in self.names]
        columns = [self._spread(index, share) for index, share in enumerate(shares)]
        return [replace(self, start=start) for start in np.transpose(columns)]

    def _spread(self, index: int, shares: Array) -> Array:
        start, lower, upper = self.start[index], self.lower[index], self.upper[index]
        if not (0 < lower < upper < math.inf or upper - lower <= _SPREAD**2 * self.size[index]):
            near = sorted([start / _SPREAD, start * _SPREAD]) if start else (-_SPREAD, _SPREAD)
            lower, upper = max(lower, near[0]), min(upper, near[1])
        if lower * upper > 0:
            return np.array(lower * (upper / lower) ** shares)
        return np.array(lower + (upper - lower) * shares)

    def with_fixed(self, values: Array) -> dict[str, float]:
        """The values of all the fit's parameters."""
        return {**self.fixed, **self.named(values)}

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

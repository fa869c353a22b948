"""The solution at one time."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from dolfinx import fem
from numpy.typing import ArrayLike

from dgfrac.arrays import Array
from dgfrac.driver.origin import Origin
from dgfrac.time.step import NUDGE


class Level:
    """The solution `u` at time `t`. It stays valid after the run moves on, and unpacks as t, u.

    The methods are collective, and give the same result on every rank.
    """

    def __init__(self, t: float, values: Array, derivative: Array | None, origin: Origin) -> None:
        self.t, self.values, self._derivative = t, values, derivative
        self.origin, self._quantities = origin, origin.quantities.frozen()

    @cached_property
    def u(self) -> fem.Function:
        # A copy shares the original's communicators; a new function would use up two more.
        u = self._quantities.weak.u.copy()
        u.x.array[:] = self.values
        u.name = "u"
        return u

    def sample(self, points: ArrayLike) -> Array:
        """u at each point; on a facet, the mean of the sides."""
        return self.origin.probes(points)(self.values)

    def total(self, region: Any = None) -> float:
        """The integral of u over a region (a name, tag or locator), or over the whole domain."""
        return self._quantities.total(self.values, region)

    def flux(self, boundary: Any = None) -> float:
        """The numerical flux (vu − κ∇u)·n out through a part of the boundary, or all of it."""
        return self._quantities.flux(self.t * (1 - NUDGE), self.values, self._derivative, boundary)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.t, self.u))

    def __repr__(self) -> str:
        return f"Level(t={self.t!r})"

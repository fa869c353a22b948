"""Shortening a Newton update that overshoots."""

import math
from collections.abc import Callable

import numpy as np

from dgfrac.arrays import Array
from dgfrac.solvers.fields import Fields
from dgfrac.space.assembly.semidiscrete import SemiDiscrete
from dgfrac.time.step import Equations

_OVERSHOOT = 0.2  # of the slope at the start: a full update may end this far uphill
_FLAT = 0.02  # of that slope, for the search to end
_NARROW = 0.005  # a bracket of this relative width ends it too, as at a kink
_MOST_TRIALS = 30


class LineSearch:
    """Finds the share of an update d at which the residual has no part along d. Collective.

    Where storage and sinks rise with u, the equations are nearly the gradient of a convex energy,
    and this is its least value along d. A sharp sink or a root makes the norm of the residual
    too rough to descend on, while that energy stays smooth.
    """

    def __init__(self, system: SemiDiscrete, fields: Fields) -> None:
        self._system, self._work, self._fields = system, system.work, fields
        self._stores_nonlinearly = any(each.nonlinear is not None for each in system.storages)

    def direction(
        self, equations: Equations, update: Array, residual: Array, sizes: Array
    ) -> Array:
        """The update, weighted so that stages and fields add up to one energy."""
        direction = update if self._system.free is None else update * self._system.free
        if self._stores_nonlinearly and len(update) > 1:
            # Undoing the coupling leaves each stage with its own storage.
            direction = np.linalg.solve(np.sum(equations.couplings, axis=0).T, direction)
        if len(self._fields) > 1:
            shares = self._fields.sizes(update)[0] / np.where(sizes, sizes, 1.0)
            works = self._fields.totals(abs(direction * residual)).sum(axis=0)
            direction = direction * self._fields.spread(shares**2 / np.where(works, works, np.inf))
        return direction

    def share(
        self, direction: Array, residual: Array, residual_at: Callable[[float], Array]
    ) -> float:
        """The last share that was given to `residual_at`, or 1 if none was."""
        at_start = self._work.dot(direction, residual)
        if not at_start:
            return 1.0
        return _first_zero(lambda share: self._work.dot(direction, residual_at(share)) / at_start)


def _first_zero(slope: Callable[[float], float]) -> float:
    """Where a function that falls from 1 at 0 vanishes, or 1 if it has hardly done so by then.

    False position and bisection take turns, since the function may be nearly a step, and NaN
    counts as beyond the zero. SciPy's root finders allow neither that nor an early end.
    """
    low, at_low, share = 0.0, 1.0, 1.0
    high, at_high = share, slope(share)
    if at_high >= -_OVERSHOOT:
        return share
    for trial in range(_MOST_TRIALS):
        if trial % 2 == 0 and math.isfinite(at_high):
            above, below = math.asinh(at_low), math.asinh(at_high)  # tames an exponential
            share = low + (high - low) * above / (above - below)
        else:
            share = math.sqrt(low * high) if low else high / 8
        value = slope(share)
        if value > 0:
            low, at_low = share, value
        else:
            high, at_high = share, value
        if abs(value) <= _FLAT or (math.isfinite(value) and high - low <= _NARROW * high):
            break
    return share

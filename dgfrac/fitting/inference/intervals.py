"""95% intervals: from the standard errors, or from the profile of the likelihood."""

from collections.abc import Callable

import numpy as np
from scipy import special

from dgfrac.fitting.inference.estimate import Estimate
from dgfrac.fitting.optimization.descent import NEGLIGIBLE
from dgfrac.fitting.simulation.forward import TRIAL_FAILURES

type Intervals = dict[str, tuple[float, float]]

_UPPER_QUANTILE = 0.975
_PRECISION = 0.02  # of the height at which a profile is cut
_MOST_POINTS = 12  # on one side of a profile
_MOST_GROWTH = 4.0  # of the distance, from one point of a flat profile to the next


def symmetric_intervals(estimate: Estimate) -> Intervals:
    """About two standard errors to each side, within the bounds."""
    bounds, half = estimate.search.parameters, _critical(estimate) * estimate.stderr
    lower = np.maximum(estimate.values - half, bounds.lower).tolist()
    upper = np.minimum(estimate.values + half, bounds.upper).tolist()
    return dict(zip(bounds.names, zip(lower, upper, strict=True), strict=True))


def profile_intervals(estimate: Estimate) -> Intervals:
    """For each parameter, the values at which the others can still be made to fit. Collective.

    The rise in the sum of squares that ends an interval is widened as the standard error is. Where
    the data set no limit, the interval goes to the bound.
    """
    intervals = symmetric_intervals(estimate)
    for index, name in enumerate(intervals):
        if 0 < estimate.stderr[index] < np.inf:
            intervals[name] = _end(estimate, index, -1), _end(estimate, index, +1)
    return intervals


def _critical(estimate: Estimate) -> float:
    if estimate.search.misfit.weighted:
        return float(special.ndtri(_UPPER_QUANTILE))
    return float(special.stdtrit(max(estimate.noise.freedom, 1), _UPPER_QUANTILE))


def _end(estimate: Estimate, index: int, side: int) -> float:
    """Secant steps on the root of the rise, which is linear in the distance for a linear model."""
    bounds, best = estimate.search.parameters, estimate.point.values[index]
    bound = float((bounds.upper if side > 0 else bounds.lower)[index])
    height_at, room = _profile(estimate, index, side), abs(bound - best)
    inner, outer = (0.0, 0.0), None
    distance = _critical(estimate) * estimate.stderr[index]
    for _ in range(_MOST_POINTS):
        distance = min(distance, room)
        height = height_at(distance)
        if abs(height - 1) < _PRECISION:
            return float(best + side * min(distance / height, room))
        if height > 1:
            outer = distance, height
        elif distance == room:
            return bound
        else:
            inner = distance, height
        if outer is None:
            distance /= max(height, 1 / _MOST_GROWTH)
        else:
            share = (1 - inner[1]) / (outer[1] - inner[1]) if np.isfinite(outer[1]) else 0.5
            distance = inner[0] + np.clip(share, 0.1, 0.9) * (outer[0] - inner[0])
    return bound if outer is None else float(best + side * outer[0])


def _profile(estimate: Estimate, index: int, side: int) -> Callable[[float], float]:
    """The profile's height at a distance from the best value: 1 at the end of the interval."""
    search, best = estimate.search, estimate.point
    bounds = search.parameters
    others = [k for k in range(len(bounds)) if k != index]
    cut = (_critical(estimate) * estimate.widening[index]) ** 2 * estimate.variance
    # The others start on the line through the last point, or at first on the linear model's.
    inverse = best.linearization.inverse
    valley = inverse @ inverse[index] / (inverse[index] @ inverse[index])

    def height_at(distance: float) -> float:
        start = bounds.inside(best.values + side * distance * valley)
        try:
            branch = search.branch(bounds.only(others, start))
            branch.descend(NEGLIGIBLE)
        except TRIAL_FAILURES:
            return np.inf
        if distance:
            valley[others] = (branch.point.values - best.values[others]) / (side * distance)
        return float(np.sqrt(max(branch.point.cost - best.cost, 0.0) / cut))

    return height_at

"""Judging Newton's method by the sizes of its updates, field by field."""

import math

from dgfrac.arrays import Array
from dgfrac.solvers.fields import largest_ratio
from dgfrac.solvers.linear_solver import allowed_errors
from dgfrac.time.step import Equations

_FULL_PRECISION = 1e-13  # of a field's size: what may be left on given levels
_LAST_EXACT_UPDATE = 1e-8  # of a field's size: with a new Jacobian it leaves about its square
_NOISE = 1e-11  # of a field's size: updates below this that no longer shrink are rounding
_STALLED = 0.5  # the contraction from which updates count as not shrinking
_LEAST_CONTRACTION = 0.01  # assumed of a frozen Jacobian, whose first update flatters it


class Progress:
    """What one run of Newton's method has reached.

    Updates that shrink by the factor θ leave an error of θ/(1 − θ) times the last one.

    Attributes:
        contraction: θ, or NaN before the second update.
        relative: The last update, as a share of its field's size.
        growths: How often in a row an update was larger than the one before.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations, self._last = equations, None
        self.contraction, self.relative, self._error = math.nan, math.inf, math.inf
        self.converged, self.growths = False, 0

    def note(self, changes: Array, sizes: Array, *, frozen: bool) -> None:
        """Take the size of an update and that of the solution, for each field."""
        allowed = _FULL_PRECISION * sizes
        if self._equations.accuracy is not None:
            allowed = allowed_errors(self._equations, sizes).clip(allowed)
        ratio = largest_ratio(changes, allowed)
        if self._last is not None and (before := largest_ratio(self._last, allowed)):
            self.contraction = ratio / before
        self._last, self.relative = changes, largest_ratio(changes, sizes)
        self.growths = self.growths + 1 if self.contraction > 1 else 0
        rate = max(self.contraction, _LEAST_CONTRACTION) if frozen else self.contraction
        self._error = ratio * rate / (1 - rate) if rate < 1 else math.inf
        stalled = self.contraction >= _STALLED
        self.converged = (
            self._error <= 1
            or (ratio <= 1 and not stalled)
            or (not frozen and self.relative <= _LAST_EXACT_UPDATE)
            or (stalled and self.relative <= _NOISE)
            # A field that is nothing but rounding, such as a pressure of 0, never settles.
            or (stalled and not frozen and changes.max() <= _NOISE * sizes.max() and self.growths)
        )

    def iterations_left(self) -> float:
        """At the present contraction. 0 while that is unknown."""
        if math.isnan(self.contraction) or not self.contraction:
            return 0.0
        if self.contraction >= 1:
            return math.inf
        return math.log(self._error) / -math.log(self.contraction)

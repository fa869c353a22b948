"""Judging Newton's method by the sizes of its updates, field by field."""

import math

import numpy as np

from dgfrac.arrays import Array
from dgfrac.solvers.fields import largest_ratio
from dgfrac.solvers.linear_solver import allowed_errors
from dgfrac.time.step import Equations

# These are shares of a field's size.
_FULL_PRECISION = 1e-13  # what may be left on given levels
_FULL_BALANCE = 1e-10  # what may be missing from the stored amount there
_LAST_EXACT_UPDATE = 1e-8  # With a new Jacobian, this leaves about its square.
_NOISE = 1e-11  # Updates below this that no longer shrink are rounding.
_ROUNDING = 1e-16
_FAR = 0.1  # An update above this starts far from the solution.

_STALLED = 0.5  # the contraction from which a quantity counts as not shrinking
_LEAST_CONTRACTION = 0.01  # assumed of a frozen Jacobian, whose first update flatters it
_MOST_STALLS = 8  # of the balance in a row, before it counts as closed as far as rounding allows


class ConvergenceTest:
    """What one run of Newton's method has reached.

    Updates that shrink by the factor θ leave an error of θ/(1 − θ) times the last one.

    Attributes:
        settled: Whether the updates show the error to be small enough.
        contraction: θ, or NaN before the second update.
        relative: The last update, as a share of its field's size.
        growths: How often in a row an update was larger than the one before.
        since_least: The updates since the smallest one.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._changes: Array | None = None
        self.contraction, self.relative, self._error = math.nan, math.inf, math.inf
        self.settled, self.growths, self.since_least = False, 0, 0
        self._least_imbalance, self._least_update, self._stalls = math.inf, math.inf, 0
        self._halved_update = math.inf  # the last update that was half the one noted before

    def note(self, changes: Array, sizes: Array, *, frozen: bool) -> None:
        """Take the size of an update and that of the solution, for each field."""
        self._sizes, self._allowed = sizes, _FULL_PRECISION * sizes
        if self._equations.accuracy is not None:
            self._allowed = np.maximum(self._allowed, allowed_errors(self._equations, sizes))
        ratio = largest_ratio(changes, self._allowed)
        if self._changes is not None and (before := largest_ratio(self._changes, self._allowed)):
            self.contraction = ratio / before
        self._changes, self.relative = changes, largest_ratio(changes, sizes)
        self.since_least = 0 if self.relative < self._least_update else self.since_least + 1
        self._least_update = min(self._least_update, self.relative)
        self.growths = self.growths + 1 if self.contraction > 1 else 0
        rate = max(self.contraction, _LEAST_CONTRACTION) if frozen else self.contraction
        self._error = ratio * rate / (1 - rate) if rate < 1 else math.inf
        stalled = self.contraction >= _STALLED
        self.settled = bool(
            self._error <= 1
            or (ratio <= 1 and not (stalled and frozen))
            or (stalled and self.relative <= _NOISE)
            or (not frozen and self.relative <= _LAST_EXACT_UPDATE)
            # A field that is nothing but rounding, such as a pressure of 0, never settles.
            or (not frozen and self.growths > 0 and changes.max() <= _NOISE * sizes.max())
        )

    @property
    def is_astray(self) -> bool:
        """Whether the updates are large, and hardly shrink."""
        return self.relative > _FAR and self.contraction >= _STALLED

    def iterations_left(self) -> float:
        """At the present contraction. 0 while that is unknown."""
        if not self.contraction > 0:
            return 0.0
        if self.contraction >= 1:
            return math.inf
        return math.log(self._error) / -math.log(self.contraction)

    def balances(self, missing: Array, stored: Array, *, sharp_storage: bool) -> bool:
        """Whether the amount that each field misses is small, or can be made no smaller.

        On a steep slope the updates are small however wrong u is. The balance still shows it.
        """
        # Under a sharp storage, a u far below its earlier peak may still hold much of the amount.
        loosest = self._equations.tolerance if sharp_storage else math.inf
        imbalance = 0.0
        by_field = (each.tolist() for each in (missing, stored, self._allowed, self._sizes))
        for lost, amount, allowed, size in zip(*by_field, strict=True):
            if amount:
                share = max(min(allowed / (size or 1.0), loosest), _FULL_BALANCE)
                imbalance = max(imbalance, abs(lost) / amount / share)
        closes = imbalance <= _STALLED * self._least_imbalance
        shrinks = _ROUNDING < self.relative <= _STALLED * self._halved_update
        if shrinks:
            self._halved_update = self.relative
        self._stalls = 0 if closes or shrinks else self._stalls + 1
        self._least_imbalance = min(self._least_imbalance, imbalance)
        return imbalance <= 1 or self._stalls >= _MOST_STALLS

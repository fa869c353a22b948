"""Which inverse serves the present equations, and when it is set up again."""

import math
from collections.abc import Sequence

from dgfrac.solvers.inverses.inverse import Inverse
from dgfrac.solvers.stage_operator import StageOperator
from dgfrac.solvers.stats import Stats

_SAME_STEP = 1 + 1e-12  # Uniform steps differ by about this factor through rounding.
_SECOND_CHANCE = 3.0  # An inverse that was too slow is tried again on shifts this much larger.
_SPARE_ITERATIONS = 2


class InverseChoice:
    """Takes the first candidate that is fast enough, and keeps it while the equations drift.

    An inverse is set up again once its age has cost as many iterations as a set-up does. Costs are
    counted and never timed, so that every rank and every run decides alike.

    Attributes:
        persistent: Whether a solve that fails is worth a last resort.
        always_direct: Whether any K is cheap enough to factorise as it is.
    """

    def __init__(self, operator: StageOperator, inverses: Sequence[Inverse], stats: Stats) -> None:
        self._operator, self._inverses, self._stats = operator, inverses, stats
        self._slow_until = [0.0] * len(inverses)  # the shift above which each is worth trying
        self._number, self.inverse, self.persistent = 0, inverses[0], True
        self.always_direct = len(inverses) == 1 and not inverses[0].setup_cost
        self._shifts: list[float] | None = None  # at the last set-up
        self._revision, self._fresh, self._ready = -1, False, False
        self._usual, self._wasted = 0.0, 0.0  # iterations for a digit when fresh, and extra ones

    @property
    def direct(self) -> bool:
        """Whether the inverse solves the equations by itself."""
        return not self.inverse.setup_cost and self.inverse.exact

    def follow(self) -> None:
        """Turn to a new K. Nothing is set up until `prepared` is called."""
        if len(self._inverses) > 1:
            self._take(self._first_worth_trying())
        unchanged = self._revision == self._operator.revision
        self._fresh, self._ready = unchanged and self._drift() <= _SAME_STEP, False

    def prepared(self) -> Inverse:
        inverse = self.inverse
        if not self._fresh and (
            self._wasted >= inverse.setup_cost or self._drift() > inverse.most_drift
        ):
            self._shifts = None  # A set-up that fails leaves nothing to keep.
            self._stats.factorizations += 1
            inverse.set_up()
            self._shifts, self._revision = self._operator.shifts, self._operator.revision
            self._fresh, self._wasted = True, 0.0
            if inverse.is_too_rough and self.strengthen():
                return self.prepared()
        elif not self._ready:
            inverse.adapt()
        self._ready = True
        return inverse

    def most_iterations(self, digits: float) -> float:
        """How many iterations the inverse may take for so many digits, before it gives way."""
        if self._fresh and not self._has_successor():
            return math.inf
        return self.inverse.patience * digits + _SPARE_ITERATIONS

    def note(self, iterations: int, digits: float) -> None:
        """Count what a solve took beyond what it would have with a fresh inverse."""
        if self._fresh:
            self._usual = iterations / digits
        self._wasted += max(iterations - max(math.ceil(self._usual * digits), 1), 0)

    def strengthen(self) -> bool:
        """After a failure, turn to a new set-up or else to the next candidate, if there is one."""
        if not self._fresh:
            self._shifts = None
            return True
        if not self._has_successor():
            return False
        self._slow_until[self._number] = _SECOND_CHANCE * min(self._operator.shifts)
        self._take(self._number + 1)
        return True

    def start_over(self) -> None:
        """Drop what a failed attempt has left. It has failed whatever the inverse."""
        self._slow_until = [0.0] * len(self._inverses)
        self._shifts, self._fresh = None, False

    def _first_worth_trying(self) -> int:
        shift = min(self._operator.shifts)
        for number, inverse in enumerate(self._inverses[:-1]):
            if not inverse.setup_cost and inverse.exact:
                return number
            if inverse.patience and shift > self._slow_until[number]:
                return number
        return len(self._inverses) - 1

    def _has_successor(self) -> bool:
        later = self._inverses[self._number + 1 :]
        return bool(later) and (self.persistent or not later[0].last_resort)

    def _take(self, number: int) -> None:
        if number != self._number:
            self.inverse.release()
            self._number, self.inverse = number, self._inverses[number]
            self._shifts, self._fresh = None, False

    def _drift(self) -> float:
        """The largest factor by which a shift has moved since the set-up."""
        if self._shifts is None:
            return math.inf
        drift = 1.0
        for new, old in zip(self._operator.shifts, self._shifts, strict=True):
            drift = max(new / old, old / new, drift)
        return drift

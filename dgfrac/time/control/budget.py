"""How much error each step may make, so that the saved times meet the tolerance."""

import numpy as np

from dgfrac.arrays import Array
from dgfrac.time.control.estimator import Estimate
from dgfrac.time.kernel import Kernel
from dgfrac.time.step import SAME_TIME, Step, System

_SAFETY = 2.0  # the samples miss the peak of the error, most of all next to a singularity
_LOOSEST = 1e-2  # however far the next saved time is: beyond this, nonlinear steps go astray
_FADING_USED = 0.85  # so that the earliest steps leave most of the credit to later ones
_SHARE = 0.2  # of the credit that is left at the next saved time, for any one step
_UNWATCHED = 1e-6  # when all levels are saved: this fraction of t after a break may go unreported


class Budget:
    """Weighs the estimates of steps against `tolerance` times the size of one field.

    An error made in a step of width τ has faded by K(τ)/K(d) after a further time d, where K is
    the integral of the kernel. So steps far from any saved time may exceed the tolerance. Their
    errors are carried as debts, and a level is accurate only once these have faded.
    """

    def __init__(self, kernel: Kernel, end: float, tolerance: float, saved: Array | None) -> None:
        self._kernel, self._end, self._tolerance = kernel, end, tolerance
        self._saved = None if saved is None else np.append(saved, end)
        self._seen = 0.0  # the largest size on accepted steps
        self._foreseen = 0.0  # a cautious guess from rejected steps, for runs that start from zero
        self._foreseen_at = 0.0
        self._worst = 0.0  # the largest error that any saved time has been charged
        self._debts = np.empty((0, 2))  # the begin of a step, and its error times K(τ)

    def note_size(self, step: Step, estimate: Estimate, system: System) -> None:
        """Learn from any trial, even one that is rejected, how large the data drives u."""
        # A power of t is never missed by more than this; whole oscillations are.
        if estimate.local > max(0.3, 2 / len(step.increments) ** 2) * estimate.final_size:
            return
        # A long trial that ends on a narrow pulse overrates it, and a shorter one knows better.
        revised = step.end == self._foreseen_at
        if revised or estimate.final_size > max(10 * self._seen, 4 * self._foreseen):
            rate = 0.0
            if system.growth is not None:
                rate = system.growth.along(step.equations.times[-1], step.start, step.final)
            # What grows by instability is no yardstick, because early errors grow with it.
            if not 2 * rate > self._kernel.mean(step.end):
                self._foreseen, self._foreseen_at = estimate.final_size / 4, step.end

    def weigh(
        self, step: Step, estimate: Estimate, origin: float, taken: int
    ) -> tuple[float, float]:
        """Return the step's error, and its ratio to what is allowed."""
        width, horizon = step.end - step.begin, self._horizon(step, origin)
        # Drifts add up over the run, or over as many steps like this one as the run may have.
        crowd = min(self._end, 5 * (taken + 10) * width)
        spans = np.array([width, crowd, max(horizon - step.begin, width)])
        own, crowded, later = self._kernel.moments(spans)[:, 0].tolist()
        error = max(_SAFETY * estimate.local, estimate.drift * own / crowded)
        if step.begin > origin or horizon < step.end:
            # Right after a break, strong values jump; that leaves no trace on later steps.
            error = max(error, _SAFETY * estimate.boundary)
        size = max(self._seen, self._foreseen, estimate.size)
        if not error or not size:
            return error, np.inf if error else 0.0
        allowed, fading = self._tolerance * size, later * spans[2] / (own * width)
        credit = _SHARE * (allowed - self._owed(max(horizon, step.end)))
        relaxed = min(allowed * fading**_FADING_USED, credit * fading, _LOOSEST * size)
        return error, error / max(allowed, relaxed)

    def charge(self, step: Step, estimate: Estimate, error: float) -> bool:
        """Account for an accepted step, and return whether its end meets the tolerance."""
        self._seen = max(self._seen, estimate.size)
        allowed = self._tolerance * max(self._seen, self._foreseen)
        if error > allowed:
            width = step.end - step.begin
            debt = [step.begin, error * width * self._kernel.mean(width)]
            self._debts = np.vstack([self._debts, debt])
        else:
            self._worst = max(self._worst, error)
        owed = self._owed(step.end)
        if owed < 1e-3 * allowed:
            self._debts = self._debts[:0]
        return owed <= allowed

    def unmet(self, step: Step) -> tuple[float, float] | None:
        """A time in the step that has to meet the tolerance but does not, and its error."""
        due = self._next_saved(step.begin)
        if due > step.end:
            return None
        owed = self._owed(due)
        if (
            step.end == self._end
            and max(owed, self._worst) > _SAFETY * self._tolerance * self._seen
        ):
            return due, max(owed, self._worst) / self._seen if self._seen else np.inf
        size = max(self._seen, self._foreseen)
        return (due, owed / size) if owed > _SAFETY * self._tolerance * size else None

    def state(self) -> dict[str, Array]:
        sizes = [self._seen, self._foreseen, self._foreseen_at, self._worst]
        return {"sizes": np.array(sizes), "debts": self._debts}

    def restore(self, state: dict[str, Array]) -> None:
        self._seen, self._foreseen, self._foreseen_at, self._worst = state["sizes"].tolist()
        self._debts = state["debts"]

    def _owed(self, time: float) -> float:
        if not len(self._debts):
            return 0.0
        ages = time - self._debts[:, 0]
        return float(self._debts[:, 1] @ (1 / (ages * self._kernel.moments(ages)[:, 0])))

    def _next_saved(self, time: float) -> float:
        if self._saved is None:
            return self._end
        later = self._saved[self._saved > time * (1 + SAME_TIME)]
        return float(later[0]) if len(later) else self._end

    def _horizon(self, step: Step, origin: float) -> float:
        """The first time from which the step's error has to be within the tolerance."""
        if self._saved is None:
            return max(step.end, origin * (1 + _UNWATCHED))
        return self._next_saved(step.begin)

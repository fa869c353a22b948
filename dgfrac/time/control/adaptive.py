"""Choosing steps that meet a tolerance."""

import math

import numpy as np

from dgfrac.arrays import Array
from dgfrac.errors import SolveError, StepFailure
from dgfrac.time.control.budget import Budget
from dgfrac.time.control.estimator import Estimate, Estimator
from dgfrac.time.control.instability import Growth
from dgfrac.time.control.stops import Stops
from dgfrac.time.exponentials import SHORTEST_LAG
from dgfrac.time.integrator import Integrator
from dgfrac.time.levels import Adaptive
from dgfrac.time.states import nested, within
from dgfrac.time.step import Step

_AIM = 0.3  # of the allowed error, so that few steps are rejected
_MOST_GROWTH = 30.0
_SHORTEST_STEP = 1e-13  # as a fraction of t: the stages must still be distinct numbers
_CRAWL, _PATIENCE = 1e-6, 200  # so many steps in a row, each this fraction of the way, is a stall


def stages_for(tolerance: float) -> int:
    """The Radau stage count that reaches a tolerance soonest."""
    return min(max(round(1.5 - 0.75 * math.log10(tolerance)), 3), 9)


class AdaptiveControl:
    """Tries steps, and keeps those whose estimated error is within budget.

    Solutions behave like powers of the time since the last singularity (the origin: t = 0, a
    break, or a kink that was found), so the control works on the ratio of a step to that time.
    """

    def __init__(
        self,
        integrator: Integrator,
        times: Adaptive,
        stops: Stops,
        saved: Array | None,
    ) -> None:
        self._integrator, self._times = integrator, times
        self._stops, self._growth = stops, Growth(integrator)
        self._estimate = Estimator(integrator)
        fields = integrator.system.sizes(integrator.value).shape[1]
        self._budgets = [
            Budget(integrator.kernel, times.end, times.tolerance, saved) for _ in range(fields)
        ]
        self._order = integrator.kernel.degree + 1
        self._singular = any(len(each.kernel.exponentials.rates) for each in integrator.steppers)
        self._width, self._origin = math.inf, 0.0
        self._taken = self._stalled = self.rejected = 0
        self.accurate = True

    def advance(self) -> Step:
        begin = self._integrator.time
        stop = self._stops.after(begin)
        shortest = max(_SHORTEST_STEP * begin, 1e3 * SHORTEST_LAG)
        width, refused = max(self._width, shortest), list[tuple[float, float]]()
        while True:
            end = stop if begin + 1.05 * width >= stop else begin + min(width, (stop - begin) / 2)
            last_chance = width <= shortest
            self._integrator.plan(np.array([begin, end]))
            try:
                step = self._integrator.attempt()
                estimates = self._estimate(step)
                errors, ratio = self._weigh(step, estimates)
                size = max(estimate.size for estimate in estimates)
                if ratio <= 1:
                    ratio = max(ratio, self._growth.outrun(step, size) ** self._order)
            except StepFailure as failure:
                if last_chance:
                    raise self._gave_up(f"even the shortest step fails: {failure}") from None
                ratio = math.inf
            if ratio <= 1 or last_chance:
                break
            self.rejected += 1
            refused.append((end - begin, ratio))
            width = max(self._shrunk(refused, first=begin == self._origin), shortest)
        self._charge(step, estimates, errors)
        self._check_progress(step, forced=ratio > 1)
        self._growth.note(step, size)
        self._integrator.accept(step)
        self._taken += 1
        self._propose(step, ratio, refused)
        return step

    def state(self) -> dict[str, Array]:
        control = [self._width, self._origin, self._taken, self._stalled, self.rejected]
        state = {"control": np.array(control)}
        for number, budget in enumerate(self._budgets):
            state |= nested(f"budget{number}", budget.state())
        return state

    def restore(self, state: dict[str, Array]) -> None:
        self._width, self._origin, *counts = state["control"].tolist()
        self._taken, self._stalled, self.rejected = map(int, counts)
        for number, budget in enumerate(self._budgets):
            budget.restore(within(f"budget{number}", state))

    def _weigh(self, step: Step, estimates: list[Estimate]) -> tuple[list[float], float]:
        """The error of each field, and the largest ratio of an error to what is allowed."""
        if not np.isfinite(estimates).all():
            raise StepFailure("the equation is not finite between the stages")
        errors, worst = [], 0.0
        for budget, estimate in zip(self._budgets, estimates, strict=True):
            budget.note_size(step, estimate, self._integrator.system)
            error, ratio = budget.weigh(step, estimate, self._origin, self._taken)
            errors.append(error)
            worst = max(worst, ratio)
        return errors, worst

    def _charge(self, step: Step, estimates: list[Estimate], errors: list[float]) -> None:
        self.accurate = True
        for budget, estimate, error in zip(self._budgets, estimates, errors, strict=True):
            self.accurate &= budget.charge(step, estimate, error)
            if unmet := budget.unmet(step):
                time, size = unmet
                raise self._gave_up(f"the error at t = {time:.12g} would be about {size:.1e}")

    def _shrunk(self, refused: list[tuple[float, float]], *, first: bool) -> float:
        """The next width to try, after these pairs of width and error ratio."""
        width, ratio = refused[-1]
        if len(refused) == 1:
            if first and self._singular:
                return width * min(max(_AIM / ratio, 1e-4 if ratio < math.inf else 0.2), 0.5)
            return width * max((_AIM / ratio) ** (1 / self._order), 0.2)
        wider, worse = refused[-2]
        boldest = max(min((width / wider) ** 2, 0.2), 1e-30)
        if not ratio < worse < math.inf:
            return width * boldest
        # Next to a singularity the error falls far more slowly than the scheme's order says.
        order = min(math.log(worse / ratio) / math.log(wider / width), self._order)
        return width * max((_AIM / ratio) ** (1 / order), boldest)

    def _propose(self, step: Step, ratio: float, refused: list[tuple[float, float]]) -> None:
        width = step.end - step.begin
        if self._stops.is_break(step.end):
            self._width, self._origin = math.inf, step.end
            return
        if refused and width < 1e-3 * (step.begin - self._origin):
            self._origin = step.begin
        growth = (_AIM / max(ratio, 1e-30)) ** (1 / self._order)
        if step.begin > self._origin:
            growth *= (step.end - self._origin) / (step.begin - self._origin)
        self._width = width * min(max(growth, 0.2), _MOST_GROWTH)
        if refused and refused[-1][0] > 1.9 * width:
            # The trouble lies before the end of the refused step: close in on it.
            self._width = min(self._width, refused[-1][0] - width)

    def _check_progress(self, step: Step, *, forced: bool) -> None:
        way = min(step.begin - self._origin, self._times.end - step.begin)
        crawling = forced or step.end - step.begin < _CRAWL * way
        self._stalled = self._stalled + 1 if crawling else 0
        if self._stalled > _PATIENCE:
            raise self._gave_up("the steps have become too short to reach the end")

    def _gave_up(self, reason: str) -> SolveError:
        return SolveError(
            f"The tolerance {self._times.tolerance:g} cannot be met after t = "
            f"{self._integrator.time:.6g}: {reason}. The solution may blow up there. If it should "
            "not, loosen the tolerance, use more Radau stages, or list jumps in data as breaks.",
            self._integrator.time,
        )

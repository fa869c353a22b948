"""Choosing steps that meet a tolerance."""

import math

import numpy as np

from dgfrac.arrays import Array
from dgfrac.errors import SolveError, StepFailure
from dgfrac.time.control.budget import Budget, Errors
from dgfrac.time.control.estimator import Estimate, Estimator
from dgfrac.time.control.instability import Instability
from dgfrac.time.control.predictor import Predictor
from dgfrac.time.control.scales import Scales
from dgfrac.time.control.stalls import Stalls
from dgfrac.time.control.stops import Stops
from dgfrac.time.control.widths import Attempt, Widths
from dgfrac.time.integrator import Integrator
from dgfrac.time.levels import Adaptive, shortest_step
from dgfrac.time.states import State
from dgfrac.time.step import SAME_TIME, Step
from dgfrac.time.symbol import Symbol

# From double precision.
_SHORTEST_STEP = 1e-13  # as a fraction of t: the stages must still be distinct numbers
_ROUNDING = 1e-14  # no step is asked for a relative error below this
_NO_SIZE = 1e-300
# Tuned.
_STRETCH = 1.1  # a step grows by up to this factor to reach a stop
_SOLVER_SHARE = 0.1  # of a step's allowed error, for Newton's method and the linear solver
_LOOSEST_SOLVE = 1e-4  # beyond this, the solver's error would hide that of the step
_CLOSE = 1e-2  # a rejected attempt within this relative error is the next one's first guess
_FIRST_LOOK = 0.03  # the part of the run that a first trial spans, if a field starts from zero
_PROMISE = 2.0  # the multiple of the tolerance beyond which a run gives up


class AdaptiveControl:
    """Tries steps, and keeps those whose estimated errors are within the budget.

    Attributes:
        accurate: Whether the last level meets the tolerance.
        rejected: The number of attempts that were not kept.
    """

    def __init__(
        self, integrator: Integrator, times: Adaptive, stops: Stops, saved: Array | None
    ) -> None:
        self._integrator, self._times, self._stops = integrator, times, stops
        system, end = integrator.system, float(times.end)
        integrator.jumps = stops.jumps
        self._symbols = symbols = [Symbol(derivative, end) for derivative in integrator.derivatives]
        reacts = system.growth is not None
        self._budget = Budget(symbols, end, times.tolerance, saved, reacts=reacts)
        self._widths = Widths(self._budget, symbols, integrator)
        self._estimator, self._stalls = Estimator(integrator), Stalls(end)
        self._instability = Instability(integrator, symbols, end)
        initial = integrator.value
        if integrator.any_algebraic:
            initial = initial * (1 - system.algebraic)
        self._scales = Scales(system.sizes(initial)[0], integrator.stages)
        self._shortest_first = 1e3 * shortest_step(max(symbol.highest for symbol in symbols))
        self._predictor = Predictor(system, self._widths.power)
        self._amplification, self._noisy, self._looking_ahead = 1.0, False, False
        self.accurate, self.rejected = True, 0
        self._widths.start_at(0.0)
        if integrator.any_algebraic:
            self._budget.look_away(0.0)
        if not self._scales.seen.all():
            self._widths.proposed = max(self._widths.proposed, _FIRST_LOOK * end)

    def advance(self) -> Step:
        begin = self._integrator.time
        shortest = max(_SHORTEST_STEP * begin, self._shortest_first)
        rejected: list[Attempt] = []
        close: Step | None = None
        while True:
            last_chance = self._widths.proposed <= shortest and not self._looking_ahead
            end = self._place(begin, max(self._widths.proposed, shortest), rejected)
            try:
                step, estimate, attempt = self._try(begin, end, close, struggling=len(rejected) > 1)
            except StepFailure as failure:
                if last_chance:
                    raise self._gave_up(f"even the shortest step fails: {failure}") from None
                attempt = Attempt(begin, end)
            looked_ahead, self._looking_ahead = self._looking_ahead, False
            if attempt.excess <= 1 or last_chance:
                break
            self.rejected += 1
            if attempt.errors is not None and attempt.errors.inside < _CLOSE:
                close = step
            if not looked_ahead or attempt.width <= _STRETCH * self._widths.proposed:
                rejected.append(attempt)
                self._widths.after_rejection(rejected)
        self._account_for(step, estimate, attempt, rejected)
        self._integrator.accept(step)
        self._predictor.remember(step)
        if step.end < self._times.end:
            self._prepare_next(attempt, rejected)
        return step

    def restart(self) -> None:
        """The data has been changed at the present time."""
        self._integrator.note_jump()
        self._widths.start_at(self._integrator.time)
        self._budget.look_away(self._integrator.time)

    def state(self) -> State:
        numbers = [self._budget.unwatched_until, self._amplification]
        counts = [
            self._budget.taken,
            self.rejected,
            self.accurate,
            self._noisy,
            self._looking_ahead,
        ]
        state = {"numbers": np.array(numbers), "counts": np.array(counts)}
        for part in (self._widths, self._scales, self._stalls, self._instability, self._predictor):
            state |= part.state()
        return state

    def restore(self, state: State) -> None:
        """What `state` lacks stays as it is at t = 0."""
        state = self.state() | state
        self._budget.unwatched_until, self._amplification = state["numbers"].tolist()
        self._budget.taken, self.rejected, *flags = map(int, state["counts"])
        self.accurate, self._noisy, self._looking_ahead = map(bool, flags)
        for part in (self._widths, self._scales, self._stalls, self._instability, self._predictor):
            part.restore(state)
        for symbol in self._symbols:
            symbol.move_to(self._integrator.time)

    def _place(self, begin: float, width: float, rejected: list[Attempt]) -> float:
        """The end of the next attempt."""
        stop, saved = self._stops.after(begin), self._budget.next_saved(begin)
        if begin == self._widths.origin:
            # The polynomial of a first step is poor near the singularity.
            stop = stop if saved * (1 + SAME_TIME) >= stop else saved
            if self._integrator.any_algebraic and begin in self._integrator.jumps:
                # Its last stage holds the impulse that a jump in a constraint causes.
                width = min(width, (self._budget.due(begin, begin) - begin) / 2)
        if self._looking_ahead:
            return stop
        furthest = begin + (1.0 if rejected else _STRETCH) * width
        if furthest >= stop:
            return stop
        if abs(begin + width - saved) <= SAME_TIME * saved:
            return saved
        return begin + min(width, (stop - begin) / 2)

    def _try(
        self, begin: float, end: float, close: Step | None, *, struggling: bool
    ) -> tuple[Step, Estimate, Attempt]:
        """Solve a step and weigh its errors, or raise `StepFailure`."""
        integrator, budget, scales = self._integrator, self._budget, self._scales
        allowed = budget.allowed(begin, end)
        share = _SOLVER_SHARE * allowed.lasting / self._amplification
        tolerance = min(max(share, _ROUNDING), _LOOSEST_SOLVE)
        integrator.plan(np.array([begin, end]))
        equations = integrator.equations(tolerance * scales.known, tolerance)
        guess = self._predictor.guess(equations, self._widths.origin, close)
        step = integrator.attempt(equations._replace(guess=guess))

        outlook = budget.outlook(begin, end)
        estimate = self._estimator(step, outlook)
        if not math.isfinite(np.add.reduce(estimate, axis=None)):
            raise StepFailure("the equation is not finite between the stages")
        if self._noisy or (struggling and len(estimate.size) > 1):
            estimate = self._without_noise(step, estimate)
        attempt = self._weigh(step, estimate, allowed, outlook.saved_inside)
        if attempt.excess > 1:
            foreseen = scales.foresight(step, estimate)
            if foreseen is not None and not self._instability.drives(step):
                scales.foresee(foreseen, end)
        return step, estimate, attempt

    def _weigh(self, step: Step, estimate: Estimate, allowed: Errors, inside: bool) -> Attempt:
        sizes = np.maximum(np.maximum(self._scales.known, estimate.size), _NO_SIZE)
        with np.errstate(over="ignore"):
            within, final, lasting = (np.array(estimate[:3]) / sizes).max(axis=1).tolist()
        excess = max(final / allowed.final, within / allowed.inside if inside else 0.0)
        longest = math.inf
        if max(excess, lasting / allowed.lasting) <= 1:
            growth = self._instability.along(step, estimate, sizes)
            self._amplification = min(growth.amplification, max(allowed.lasting / _ROUNDING, 1.0))
            if growth.excess:
                longest = 0.8 * (step.end - step.begin) / growth.excess
                excess = max(excess, growth.excess)
        errors = Errors(within, final, self._amplification * max(lasting - _ROUNDING, 0.0))
        excess = max(excess, errors.lasting / allowed.lasting)
        return Attempt(step.begin, step.end, errors, excess, longest)

    def _without_noise(self, step: Step, estimate: Estimate) -> Estimate:
        """A field that is zero but for rounding, as a pressure may be, can meet no tolerance."""
        noise = self._estimator.noise(step)
        sizes = np.maximum(self._scales.known, estimate.size)
        self._noisy = bool((noise > _SOLVER_SHARE * self._times.tolerance * sizes).any())
        inside, final, lasting = (np.maximum(error - noise, 0.0) for error in estimate[:3])
        return estimate._replace(inside=inside, final=final, lasting=lasting)

    def _account_for(
        self, step: Step, estimate: Estimate, attempt: Attempt, rejected: list[Attempt]
    ) -> None:
        """Record a step that is kept, or give up if it cannot be."""
        budget, scales, tolerance = self._budget, self._scales, self._times.tolerance
        forced, errors = attempt.excess > 1, attempt.errors
        assert errors is not None
        if forced:
            budget.look_away(step.begin)
        fading = budget.fading(step.begin, step.end)
        if forced and errors.lasting * fading > _PROMISE * tolerance:
            due = budget.due(step.begin, step.end)
            raise self._missed(due, errors.lasting * fading)
        scales.note(step, estimate, fading)
        if (
            step.end == self._times.end
            and (scales.worst > _PROMISE * tolerance * scales.seen).any()
        ):
            raise self._missed(step.end, (scales.worst / np.maximum(scales.seen, _NO_SIZE)).max())
        if step.end >= budget.unwatched_until or step.end == self._times.end:
            self.accurate = True
        elif self._integrator.any_algebraic or max(errors.final, errors.lasting) > tolerance:
            self.accurate = False
        if cause := self._stalls.cause(attempt, rejected, self._widths.origin):
            raise self._gave_up(cause)
        self._instability.watch(step, float(scales.seen.max()))
        budget.taken += 1

    def _prepare_next(self, step: Attempt, rejected: list[Attempt]) -> None:
        for symbol in self._symbols:
            symbol.move_to(step.end)
        self._widths.after_acceptance(step, rejected)
        if self._stops.is_singular(step.end):
            jump = self._stops.is_jump(step.end)
            if jump:
                self._budget.look_away(step.end)
            self._widths.start_at(step.end, kink=not jump)
            self._stalls.start_at(step.end)
        elif step.excess > 1:
            self._widths.start_at(step.end)
        self._looking_ahead = self._scales.should_look_ahead()

    def _missed(self, time: float, error: float) -> SolveError:
        return self._gave_up(f"the error at t = {time:.12g} would be about {error:.1e}")

    def _gave_up(self, reason: str) -> SolveError:
        advice = "loosen the tolerance, use more Radau stages, or list jumps in data as breaks"
        if self._integrator.system.growth is not None:
            advice = (
                "look for a coefficient that jumps with u, and smooth it: write "
                f"k * u / (1e-4 + abs(u)) for a rate k that holds where u > 0. Otherwise {advice}"
            )
        return SolveError(
            f"The tolerance {self._times.tolerance:g} cannot be met after t = "
            f"{self._integrator.time:.6g}: {reason}. The solution may blow up there. If it should "
            f"not, {advice}.",
            self._integrator.time,
        )

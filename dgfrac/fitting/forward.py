"""The forward model: from the parameters' values to what would be measured."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dgfrac.arrays import Array
from dgfrac.driver.run import Run
from dgfrac.errors import InputError, SolveError
from dgfrac.fitting.measurements import Measurements
from dgfrac.fitting.observer import Observer, Quantity
from dgfrac.fitting.replay import Replay, inner_times
from dgfrac.mesh.domain import Domain
from dgfrac.model.problem import Problem
from dgfrac.parallel import collectively
from dgfrac.space import timing
from dgfrac.space.methods import InteriorPenalty
from dgfrac.space.weak_form import WeakForm
from dgfrac.time.control.stops import joined
from dgfrac.time.levels import Adaptive, Graded, Times, as_times
from dgfrac.time.stepper import Scheme

type Values = Mapping[str, float]

TRIAL_FAILURES = (SolveError, ValueError, ArithmeticError)
"""What unlucky values can cause, in a solve or in the user's own arithmetic."""


@dataclass
class Tally:
    """Counts the solves of a fit, and tells `show` of each."""

    solves: int = 0
    show: Callable[[], object] = lambda: None


@dataclass(frozen=True, eq=False)
class Forward:
    """Solves a model and reads it where the data are. The methods are collective."""

    model: Callable[..., Problem]
    domain: Domain
    data: Measurements
    quantity: Quantity
    times: Times
    space: InteriorPenalty
    scheme: Scheme | None
    petsc_options: Mapping[str, Any] | None
    tally: Tally = field(default_factory=Tally)

    def problem(self, values: Values) -> Problem:
        with collectively(self.domain.comm):
            problem = self.model(**values)
        if not isinstance(problem, Problem):
            raise InputError(f"The model must return a Problem, not {problem!r}.")
        return problem

    def solve(self, problem: Problem) -> Array:
        """Solve just as `dgfrac.solve` would."""
        return self._solve(problem, self.times, self.scheme)[0]

    def fresh(self, values: Values, nearby: Values) -> tuple[Array, Replay]:
        """Solve on the levels that suit these values. `nearby` ones show whether switches move."""
        problem = self.problem(values)
        modelled, replay = self._solve(problem, self.times, self.scheme)
        switches = self._moving_switches(problem, nearby)
        if switches is not None and not isinstance(self.times, Adaptive):
            # Inside a step a switch could move with no effect at all.
            levels = joined(replay.levels, switches)
            modelled, replay = self._solve(problem, levels, replay.scheme)
        return modelled, replace(replay, switches=switches)

    def replay(self, values: Values, replay: Replay) -> Array:
        """Solve a trial, whose warnings would be about values that nobody sees."""
        with warnings.catch_warnings(action="ignore"):
            problem, levels = self.problem(values), replay.levels
            if replay.switches is not None:
                levels = replay.stretched(self._switches(problem))
            return self._solve(problem, levels, replay.scheme)[0]

    def with_higher_degree(self) -> "Forward":
        return replace(self, space=replace(self.space, degree=self.space.degree + 1))

    @cached_property
    def _observer(self) -> Observer:
        return Observer(self.domain, self.space.degree, self.data, self.quantity)

    def _solve(self, problem: Problem, times: Times, scheme: Scheme | None) -> tuple[Array, Replay]:
        self.tally.solves += 1
        self.tally.show()
        saved = self.data.t
        with Run(problem, self.domain, times, self.space, scheme, saved, self.petsc_options) as run:
            modelled = self._observer(run)
        return modelled, Replay(np.array(run.grid), run.scheme, breaks=getattr(times, "breaks", ()))

    def _switches(self, problem: Problem) -> Array:
        end = end_of(self.times)
        return inner_times(timing.switches(WeakForm(problem, self.domain, self.space), end), end)

    def _moving_switches(self, problem: Problem, nearby: Values) -> Array | None:
        switches = self._switches(problem)
        try:
            still = not len(switches) or np.array_equal(
                switches, self._switches(self.problem(nearby))
            )
        except TRIAL_FAILURES:
            still = False
        return None if still else switches


def end_of(times: Times) -> float:
    if isinstance(times, Adaptive | Graded):
        return float(times.end)
    return float(as_times("times", times).max(initial=0.0))

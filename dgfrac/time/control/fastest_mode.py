"""The fastest mode of a linear equation, which a far larger stable part of u can hide."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dgfrac.arrays import Array
from dgfrac.errors import StepFailure
from dgfrac.time.control.foldings import Foldings
from dgfrac.time.integrator import Integrator
from dgfrac.time.states import State
from dgfrac.time.step import Step

# All tuned.
_ROUGHLY = 1e-2  # the accuracy of a step that only serves to measure growth
_RISEN = 1.2  # Local growth that has risen by this factor calls for a new measurement.
_SAMPLES = 8  # of a local growth that changes with t, to foresee how far errors will grow
_IN_PACE = 1.4  # The solution keeps pace with the mode if their rates are within this factor,
_PROOF = 2.0  # and it is the mode once it has done so for this many e-foldings.
_ABSENT = 40.0  # e-foldings unseen, after which even rounding would have shown


class FastestMode:
    """Its rate is the local growth, times the share of that which transport does not hold down.

    Attributes:
        unseen: The e-foldings by which the mode has outgrown the solution.
    """

    def __init__(
        self,
        integrator: Integrator,
        foldings: Foldings,
        local_growth: Callable[[float], float],
        end: float,
    ) -> None:
        self._integrator, self._foldings = integrator, foldings
        self._local_growth, self._end = local_growth, end
        self._sampled_levels = np.linspace(0, end, _SAMPLES + 1)
        self._measured_for, self._share = 0.0, 1.0
        self.unseen = self._in_pace = 0.0

    def measure(self, sizes: Array) -> None:
        """Find the share, unless it is known. This solves a step of its own."""
        integrator, begin = self._integrator, self._integrator.time
        local = self._local_growth(begin)
        if local <= _RISEN * self._measured_for:
            return
        self._measured_for, self._share = local, 1.0
        width = max(self._foldings.longest / local, 1e-9 * begin)
        if begin + width > self._end:
            return
        integrator.plan(np.array([begin, begin + width]))
        try:
            step = integrator.attempt(integrator.equations(_ROUGHLY * sizes, _ROUGHLY))
        except StepFailure:  # The real step will say why.
            return
        fastest = self._foldings.of_fastest_mode(step, 1.0, repeats=(self._end - begin) / width)
        self._share = min(fastest / (local * width), 1.0)

    def forget(self) -> None:
        """The equation has been changed."""
        self._measured_for = self._in_pace = 0.0
        vars(self).pop("_course", None)

    def hidden_foldings(self, step: Step) -> tuple[float, float]:
        """Those of the mode in a step and after it, or none if the solution itself shows them."""
        if self._in_pace >= _PROOF or self.unseen > _ABSENT:
            return 0.0, 0.0
        spans = np.diff(np.maximum(self._sampled_levels, step.end))
        in_step = self._rate(self._local_growth(step.equations.times[-1])) * (step.end - step.begin)
        return in_step, float(spans @ [self._rate(local) for local in self._course])

    def watch(self, step: Step, grown: float) -> None:
        """Compare an accepted step with the e-foldings by which it has raised the solution."""
        local = self._local_growth(step.equations.times[-1])
        foldings = self._share * local * (step.end - step.begin) if self._measured_for else 0.0
        self.unseen = max(self.unseen + foldings - grown, 0.0)
        is_in_pace = foldings / _IN_PACE < grown < foldings * _IN_PACE
        self._in_pace = self._in_pace + foldings if is_in_pace else 0.0

    def state(self) -> State:
        known = [self._measured_for, self._share, self.unseen, self._in_pace]
        return {"fastest_mode": np.array(known)}

    def restore(self, state: State) -> None:
        self._measured_for, self._share, self.unseen, self._in_pace = state["fastest_mode"].tolist()

    @cached_property
    def _course(self) -> list[float]:
        """The local growth in the middle of each sampled span."""
        middles = (self._sampled_levels[:-1] + self._sampled_levels[1:]) / 2
        return [self._local_growth(t) for t in middles.tolist()]

    def _rate(self, local: float) -> float:
        """Until it is measured, nothing counts as held down."""
        return local * (self._share if local <= _RISEN * self._measured_for else 1.0)

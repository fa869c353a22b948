"""Instabilities, which amplify errors that are far below any tolerance when they are made.

Growth is counted in e-foldings: the width of a step over the time in which a mode grows e times.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dgfrac.arrays import Array
from dgfrac.errors import AccuracyWarning, warn
from dgfrac.time.control.estimator import StepEstimate
from dgfrac.time.integrator import Integrator
from dgfrac.time.states import State
from dgfrac.time.step import Step
from dgfrac.time.symbol import Symbol

_NOISE = 1e-12  # a rise below this part of the solution's size has no direction
# Tuned, as are the next two. e⁵ is about the margin that the estimates leave.
_FOLDINGS_TO_CHECK = 5.0
_MOST_AMPLIFICATION = 1e4
_MOST_ITERATIONS = 40


class Growth(NamedTuple):
    """What is known of the growth along one step."""

    excess: float = 0.0
    """The step's width over the longest that follows the growth. Above 1, the scheme would damp
    what grows, and no defect would show it."""
    amplification: float = 1.0
    """How much the step's error may yet grow, relative to the solution."""


class Instability:
    """Measures growth along each step, and warns of growth that the steps do not show."""

    def __init__(
        self, integrator: Integrator, symbols: Sequence[Symbol], end: float, *, stable: bool
    ) -> None:
        self._integrator, self._system = integrator, integrator.system
        self._symbols, self._end = symbols, end
        self._growth = None if stable else integrator.system.growth
        # Four stages follow one e-folding to about 1e-6, and fewer need shorter steps.
        self._longest = min(integrator.stages / 4, 1.0)
        self._suspected = self._confirmed = self._warned_at = 0.0

    def along(self, step: Step, estimate: StepEstimate, sizes: Array, due: float) -> Growth:
        """The growth of the step's own increment, for errors that are due at this time."""
        if self._growth is None:
            return Growth()
        rise = float((estimate.rise / sizes).max())
        if rise <= _NOISE:
            return Growth()
        width, t = step.end - step.begin, step.equations.times[-1]
        direction = step.slopes[0] / rise
        ratio = self._growth.along(t, step.final, direction, self._shifts(width))
        if not ratio > 0:
            return Growth()
        foldings = self._foldings(ratio, width)
        # Errors grow with the unstable part of u, until that is all of u or the run ends.
        to_come = min(foldings * (self._end - step.end) / width, math.log(_MOST_AMPLIFICATION))
        amplification = min(math.exp(to_come), max(ratio / rise, 1.0))
        if self._growth.linear:  # Otherwise growth may level off, and `watch` warns if it lasts.
            amplification *= self._lost_fading(width, foldings, due - step.begin)
        return Growth(foldings / self._longest, amplification)

    def drives(self, trial: Step) -> bool:
        """Whether a long trial owes its size to growth, which would raise early errors too."""
        if self._growth is None:
            return False
        t, shifts = trial.equations.times[-1], self._shifts(trial.end)
        return self._growth.along(t, trial.start, trial.final, shifts) > 0.5

    def watch(self, step: Step, size: float) -> None:
        """Warn once if some place stays unstable, as it does ahead of a spreading population."""
        growth, width = self._growth, step.end - step.begin
        if growth is None or self._warned_at:
            return
        ratio = growth.in_cells(step.equations.times[-1], step.final, size, self._shifts(width))
        in_cells = self._foldings(ratio, width)
        self._suspected += in_cells
        if self._suspected < _FOLDINGS_TO_CHECK:
            return
        # Diffusion may hold down what would grow in one cell alone.
        iterations = min(math.ceil(_FOLDINGS_TO_CHECK / in_cells), _MOST_ITERATIONS)
        as_a_whole = self._foldings(self._fastest_ratio(step, size, iterations), width)
        self._confirmed += self._suspected * min(as_a_whole / in_cells, 1.0)
        self._suspected = 0.0
        if self._confirmed > _FOLDINGS_TO_CHECK / 2:
            self._warned_at = step.end
            self._warn()

    def state(self) -> State:
        return {"foldings": np.array([self._suspected, self._confirmed, self._warned_at])}

    def restore(self, state: State) -> None:
        self._suspected, self._confirmed, self._warned_at = state["foldings"].tolist()
        if self._warned_at:
            self._warn()

    def _warn(self) -> None:
        warn(
            f"By t = {self._warned_at:.3g} the reaction may have amplified errors past the "
            "tolerance, as it does ahead of a front. Compare with a tighter tolerance.",
            AccuracyWarning,
        )

    def _fastest_ratio(self, step: Step, size: float, iterations: int) -> float:
        """Follow a uniform change through repeats of the step, until the fastest mode leads."""
        system, t = self._system, step.equations.times[-1]
        assert self._growth is not None
        change = np.full(len(step.final), size)
        for _ in range(iterations):
            change = system.response(self._integrator.forcing_by(step, 1e-6 * change))[-1]
            if not 0 < (largest := system.sizes(change).max()) < math.inf:
                return 0.0
            change *= size / largest
        return self._growth.along(t, step.final, change, self._shifts(step.end - step.begin))

    def _lost_fading(self, width: float, foldings: float, age: float) -> float:
        """The budget lets an error fade until it is due, but growth ends that after one folding."""
        if foldings * age <= width:
            return 1.0
        folding_time = width / min(foldings, 1.0)
        left = max(symbol.persistence(folding_time, age) for symbol in self._symbols)
        return 1 / min(left, 1.0)

    def _shifts(self, width: float) -> list[float]:
        return [symbol(width) for symbol in self._symbols]

    def _foldings(self, ratio: float, width: float) -> float:
        """The e-foldings in a step, since the ratio goes as their power α."""
        if not ratio > 0:
            return 0.0
        order = max(math.log2(symbol(width / 2) / symbol(width)) for symbol in self._symbols)
        return math.exp(min(math.log(ratio) / max(order, 0.01), 20))

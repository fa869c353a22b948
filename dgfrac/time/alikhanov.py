"""Alikhanov's L2-1σ scheme."""

from dataclasses import dataclass

import numpy as np

from dgfrac.arrays import Array
from dgfrac.model.derivatives import Derivative
from dgfrac.time.kernel import Kernel
from dgfrac.time.step import NUDGE, Equations, Step, System
from dgfrac.time.stepper import HistoryChoice, Scheme, Stepper, check_history

_NEIGHBOURLY = 2.0
"""A step borrows curvature only from a neighbour at least 1/this as wide, or it would overshoot."""


@dataclass(frozen=True)
class Alikhanov(Scheme):
    """u is quadratic on past steps, and the equation holds inside each step. Order min(2, rα).

    Stiff modes are damped only weakly, and change sign from step to step.

    Args:
        history: As for `L1`.
    """

    history: HistoryChoice = "auto"
    stages = 1

    def __post_init__(self) -> None:
        check_history(self.history)

    def order(self, derivative: Derivative) -> float:
        return 2.0

    def stepper(self, derivative: Derivative, end: float, initial: Array) -> Stepper:
        kernel = Kernel(derivative.terms, end, degree=2)
        return _OffsetStepper(kernel, np.ones(1), initial, compress=self.history != "direct")


class _OffsetStepper(Stepper):
    """The stage lies at the fraction σ of a step, where its curvature adds nothing to D u.

    The step before it takes its curvature from the level being solved for.
    """

    def _couple(self, widths: Array, offsets: Array) -> Array:
        # For one untempered term σ = 1 − α/2 at once; for others the iteration contracts fast.
        sigma = np.ones_like(widths)
        for _ in range(50):
            mean, first = self.kernel.moments(sigma * widths).T
            previous, sigma = sigma, mean / (mean + first)
            if abs(sigma - previous).max() < 1e-14:
                break
        self._sigmas = sigma
        offsets[:, 0] = sigma * widths
        return mean[:, None, None]

    def _equations(self) -> Equations:
        times, coupling, memory, start, guess = super()._equations()
        gain, loss = self._curvature_behind()
        if gain:
            weight = self.history.last_weights(self._index)[0, 1]
            slope, curvature = self.history.last_slopes
            coupling = coupling + weight * gain / self._sigmas[self._index]
            memory = memory - weight * (loss * slope + curvature)
        return Equations(times, coupling, memory, start, guess)

    def _slopes(self, increments: Array, system: System) -> Array:
        slopes = np.zeros((2, increments.shape[1]))
        slopes[0] = increments[0] / self._sigmas[self._index]
        # Met only at the stage, a jump in a boundary value would ring on at the levels.
        end = self._ends[self._index] * (1 - NUDGE)
        slopes[0] += system.onto_constraints(end, self.value + slopes[0])
        width, before = self._widths()
        if width <= _NEIGHBOURLY * before:
            change = slopes[0] - width / before * self.history.last_slopes[0]
            slopes[1] = width / (width + before) * change
        return slopes

    def watched_derivative(self, step: Step) -> Array:
        derivative = super().watched_derivative(step)
        if self.history.last_width:
            weights = self.history.last_weights(self._index)[1:, 1:]
            derivative += weights * (self._amended(step) - self.history.last_slopes[1])
        return derivative

    def accept(self, step: Step) -> None:
        if self.history.last_width:
            self.history.last_slopes[1] = self._amended(step)
        super().accept(step)

    def _widths(self) -> tuple[float, float]:
        return self._ends[self._index] - self.time, self.history.last_width

    def _curvature_behind(self) -> tuple[float, float]:
        """The last step's curvature is gain × this step's rise − loss × its own, if gain > 0."""
        width, before = self._widths()
        if before > _NEIGHBOURLY * width:
            return 0.0, 0.0
        loss = before / (before + width)
        return loss * before / width, loss

    def _amended(self, step: Step) -> Array:
        gain, loss = self._curvature_behind()
        slope, curvature = self.history.last_slopes
        return gain * step.slopes[0] - loss * slope if gain else curvature

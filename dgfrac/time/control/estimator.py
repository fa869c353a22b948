"""The error of a step, from how far its polynomial misses the equation between the stages."""

from typing import NamedTuple

import numpy as np

from dgfrac.time import legendre
from dgfrac.time.step import NUDGE, Step, System
from dgfrac.time.stepper import Stepper

_JUST_AFTER = 1e-9  # the fraction of a step that stands for its start; data may be singular at 0


class Estimate(NamedTuple):
    """Maximum norms that describe one step."""

    local: float
    """The error inside the step."""
    drift: float
    """The error from the mean defect, which adds up from step to step."""
    boundary: float
    """How far the polynomial misses strong boundary values."""
    size: float
    """The solution, at its largest in the step."""
    final_size: float


class Estimator:
    """Samples the defect M D u + R(t, u) at Gauss points, which lie between the Radau points."""

    def __init__(self, stepper: Stepper, system: System) -> None:
        self._stepper, self._system = stepper, system
        points, self._weights = legendre.gauss(max(stepper.stages, 2))
        stepper.watch(points)
        self._fractions = np.concatenate([[_JUST_AFTER], points, [1.0]])
        self._interpolation = legendre.integrals(self._fractions, stepper.kernel.degree)
        basis = legendre.values(self._fractions, len(points) + 1)
        self._to_start = np.linalg.solve(basis[1:].T, basis[0])
        self._any_constrained = system.largest(system.constrained)[0] > 0

    def __call__(self, step: Step) -> Estimate:
        system, stages = self._system, self._stepper.stages
        times = step.begin + (step.end - step.begin) * self._fractions
        times = np.minimum(np.maximum(times, step.begin * (1 + NUDGE)), step.end * (1 - NUDGE))
        values = step.equations.start + self._interpolation @ step.slopes
        residuals = system.residual(times, values)
        defects = system.mass(self._stepper.watched_derivative(step)) + residuals[1:-1]
        # A switch before the first point or after the last shows only in R at the two ends.
        unseen = residuals[0] - self._to_start @ residuals[1:]
        missed = np.empty(0)
        if self._any_constrained:
            missed = residuals[1:-1] * system.constrained
            defects -= missed
            unseen *= 1 - system.constrained
        mean = np.tile(self._weights @ defects, (stages, 1))
        defects[0] += np.copysign(unseen, defects[0]) / 2
        local = [system.response(defects[i : i + stages]) for i in range(0, len(defects), stages)]
        drift = system.response(mean)
        norms = system.largest(np.array(local), drift, missed, values[1:], step.final)
        return Estimate(*norms.tolist())

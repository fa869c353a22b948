"""The error of a step, from how far its polynomial misses the equation between the stages."""

from typing import NamedTuple

import numpy as np

from dgfrac.arrays import Array
from dgfrac.time import legendre
from dgfrac.time.integrator import Integrator
from dgfrac.time.step import NUDGE, Step

_JUST_AFTER = 1e-9  # the fraction of a step that stands for its start; data may be singular at 0


class Estimate(NamedTuple):
    """Maximum norms that describe one field on one step."""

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
    """Samples the defect Σⱼ Dⱼ Sⱼ + R at Gauss points, which lie between the Radau points."""

    def __init__(self, integrator: Integrator) -> None:
        self._integrator = integrator
        points, self._weights = legendre.gauss(max(integrator.stages, 2))
        integrator.watch(points)
        self._fractions = np.concatenate([[_JUST_AFTER], points, [1.0]])
        self._interpolation = legendre.integrals(self._fractions, integrator.kernel.degree)
        basis = legendre.values(self._fractions, len(points) + 1)
        self._to_start = np.linalg.solve(basis[1:].T, basis[0])

    def __call__(self, step: Step) -> list[Estimate]:
        """One estimate for each field."""
        system, stages = self._integrator.system, self._integrator.stages
        times = step.begin + (step.end - step.begin) * self._fractions
        times = np.minimum(np.maximum(times, step.begin * (1 + NUDGE)), step.end * (1 - NUDGE))
        values = step.start + self._interpolation @ step.slopes
        residuals = system.residual(times, values)
        defects = self._integrator.watched_rate(step) + residuals[1:-1]
        # A switch before the first point or after the last shows only in R at the two ends.
        unseen = residuals[0] - self._to_start @ residuals[1:]
        missed = residuals[:0]
        if self._integrator.any_constrained:
            missed = residuals[1:-1] * system.constrained
            defects *= 1 - system.constrained
            unseen *= 1 - system.constrained
        mean = np.tile(self._weights @ defects, (stages, 1))
        defects[0] += np.copysign(unseen, defects[0]) / 2
        if not system.proportional:
            defects += self._storage_defects(step, times[1:-1], values[1:-1])
        local = [system.response(defects[i : i + stages]) for i in range(0, len(defects), stages)]
        drift = system.response(mean)
        norms = system.sizes(np.array(local), drift, missed, values[1:], step.final)
        return [Estimate(*field) for field in norms.T.tolist()]

    def _storage_defects(self, step: Step, times: Array, values: Array) -> Array:
        """Between the stages, the polynomial of u does not quite store that of each Sⱼ."""
        system, equations = self._integrator.system, step.equations
        defects = np.zeros_like(values)
        for j, stored in enumerate(system.stored(times, values)):
            polynomial = equations.amounts[j] + self._interpolation[1:-1] @ step.stored_slopes[j]
            coupling = equations.couplings[j]
            for first in range(0, len(values), len(coupling)):
                rows = slice(first, first + len(coupling))
                defects[rows] += coupling @ (stored[rows] - polynomial[rows])
        return defects * (1 - system.constrained)

"""Instabilities, which amplify errors that are far below any tolerance when they are made."""

import math

import numpy as np

from dgfrac.errors import warn
from dgfrac.time.integrator import Integrator
from dgfrac.time.step import Step

_NOISE = 1e-12  # of the solution's size
_MOST_FOLDINGS = 5.0


class Growth:
    """Measures steps in the time that an instability takes to grow by about a factor of e."""

    def __init__(self, integrator: Integrator) -> None:
        self._kernel, self._system = integrator.kernel, integrator.system
        self._reach = min(integrator.stages / 4, 1.0)
        self._foldings = 0.0

    def outrun(self, step: Step, size: float) -> float:
        """Above 1, the scheme would damp what grows, and no defect would show it."""
        if self._system.growth is None:
            return 0.0
        rise = self._system.sizes(step.slopes[0]).max()
        if rise <= _NOISE * size:
            return 0.0
        direction = size / rise * step.slopes[0]
        rate = self._system.growth.along(step.equations.times[-1], step.final, direction)
        return self._foldings_in(step, rate) / self._reach

    def note(self, step: Step, size: float) -> None:
        """Warn once if some place stays unstable, as it does ahead of a spreading population."""
        if self._system.growth is not None and self._foldings <= _MOST_FOLDINGS:
            rate = self._system.growth.in_cells(step.equations.times[-1], step.final, size)
            self._foldings += self._foldings_in(step, rate)
            if self._foldings > _MOST_FOLDINGS:
                warn(
                    f"By t = {step.end:.3g} the reaction may have amplified errors past the "
                    "tolerance, as it does ahead of a front. Compare with a tighter tolerance."
                )

    def _foldings_in(self, step: Step, rate: float) -> float:
        """The step's width over that at which the kernel's mean, a power of it, equals `rate`."""
        if not rate > 0:
            return 0.0
        widths = (step.end - step.begin) * np.array([1, 0.5])
        mean, of_half = self._kernel.moments(widths)[:, 0].tolist()
        power = max(math.log2(of_half / mean), 0.01)
        return math.exp(min(math.log(rate / mean) / power, 20))

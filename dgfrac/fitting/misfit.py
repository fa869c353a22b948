"""How far a model's values are from the measured ones."""

from typing import Literal

import numpy as np

from dgfrac.arrays import Array
from dgfrac.errors import InputError
from dgfrac.fitting.measurements import Measurements

type Residuals = Literal["plain", "log"]

# asinh(k y) is ln(2 k y) to 1/(2 k y)², but goes on smoothly where a trial gives y <= 0.
_STEEPNESS = 1e3


class Misfit:
    """Residuals, measured less modelled, of the values or of their logarithms.

    Attributes:
        used: Which measurements count: for logarithms, only the positive ones.
        count: How many do.
    """

    def __init__(self, data: Measurements, kind: Residuals) -> None:
        if kind not in ("plain", "log"):
            raise InputError(f"residuals must be 'plain' or 'log', not {kind!r}.")
        self.data, self.logarithmic = data, kind == "log"
        self.used = data.value > 0 if self.logarithmic else np.full(len(data), True)
        self.count = int(self.used.sum())
        self.measured = data.value[self.used]
        self._weights = np.ones(self.count)
        if data.sigma is not None:
            self._weights = (self.measured if self.logarithmic else 1.0) / data.sigma[self.used]

    def unweighted(self, modelled: Array) -> Array:
        if self.logarithmic:
            ratios = modelled[self.used] / self.measured
            return np.arcsinh(_STEEPNESS) - np.arcsinh(_STEEPNESS * ratios)
        return self.measured - modelled[self.used]

    def __call__(self, modelled: Array) -> Array:
        """The residuals whose squares a fit sums."""
        return self._weights * self.unweighted(modelled)

    def cost(self, modelled: Array) -> float:
        return float(np.sum(self(modelled) ** 2))

    def rms(self, modelled: Array) -> float:
        return float(np.sqrt(np.mean(self.unweighted(modelled) ** 2)))

    def jacobian(self, modelled: Array, slopes: Array) -> Array:
        """The derivatives of the residuals, from those of the modelled values."""
        factors = -self._weights
        if self.logarithmic:
            factors = factors / np.hypot(modelled[self.used], self.measured / _STEEPNESS)
        return factors[:, None] * slopes[self.used]

    def scatter(self, modelled: Array, parameters: int) -> float:
        """The standard deviation of the weighted residuals, as they show it."""
        return float(np.sqrt(self.cost(modelled) / (self.count - parameters)))

    def aic(self, modelled: Array, parameters: int) -> float:
        """Akaike's criterion for normal errors, less a constant that depends on the data alone."""
        cost = self.cost(modelled)
        if self.data.sigma is not None:
            return cost + 2 * parameters
        return float(self.count * np.log(cost / self.count) + 2 * parameters) if cost else -np.inf

"""The values that a search has found, with their errors."""

import numpy as np

from dgfrac.arrays import Array
from dgfrac.fitting.inference.noise import Noise
from dgfrac.fitting.optimization.search import Search


class Estimate:
    """The least-squares values, and standard errors that allow for serial correlation.

    Attributes:
        values: Those of the search, with any that has reached a bound put on it.
        stderr: Their standard errors.
        correlation: Their correlations.
        widening: The factor by which serial correlation has widened each error.
        variance: That of one weighted residual: 1 if the data have sigma, else as observed.
        warnings: Reasons for doubt, which others add.
        solver_error: The length of the change that a finer solve makes to the residuals, if known.
    """

    def __init__(self, search: Search) -> None:
        self.search, self.point = search, search.point
        linear, bounds = self.point.linearization, search.parameters.on_bound(self.point.values)
        self.values: Array = np.where(np.isnan(bounds), self.point.values, bounds)
        self.noise = noise = Noise(self.point.residuals, linear.basis, search.misfit.curves)
        self.variance = 1.0 if search.misfit.weighted else noise.variance
        independent = linear.inverse @ linear.inverse.T
        spreads, self.correlation = linear.errors(independent)
        self.widening = np.ones(len(spreads))
        if noise.correlated:
            wider, self.correlation = linear.errors(noise.covariance(linear.inverse))
            with np.errstate(invalid="ignore"):
                self.widening = np.fmax(wider / spreads / np.sqrt(noise.variance), 1.0)
        self.stderr, known = spreads, np.isfinite(spreads)
        self.stderr[known] *= np.sqrt(self.variance) * self.widening[known]
        self.warnings: list[str] = []
        self.solver_error = 0.0

"""The least-squares problem made linear: its steps, and the covariance of its solution."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import lsq_linear

from dgfrac.arrays import Array

# Forward differences are good to about this, so a smaller singular value may well be zero.
_SINGULAR = 1e-4
_INVOLVED = 0.01  # a parameter's share in a combination that has no effect


class Linearization:
    """The Jacobian of the residuals, with its columns scaled to unit length.

    Attributes:
        rank: The number of combinations of parameters that affect the residuals.
        idle: Which parameters have no effect.
        entangled: Which have an effect that others can undo.
    """

    def __init__(self, jacobian: Array) -> None:
        lengths = np.linalg.norm(jacobian, axis=0)
        self.idle: NDArray[np.bool_] = lengths == 0
        self._lengths = np.where(self.idle, 1.0, lengths)
        self._unit = jacobian / self._lengths
        left, singular, right = np.linalg.svd(self._unit, full_matrices=False)
        seen = singular > _SINGULAR
        self.rank = int(seen.sum())
        self.entangled = (np.linalg.norm(right[~seen], axis=0) > _INVOLVED) & ~self.idle
        self._inverse = (right[seen].T / singular[seen] / self._lengths[:, None]) @ left.T[seen]

    def shift(self, change: Array) -> Array:
        """How the best values move when the residuals change by so much."""
        return -self._inverse @ change

    def best_step(self, residuals: Array, least: Array, most: Array) -> tuple[Array, float]:
        """The Gauss–Newton step between limits, and the length of its effect on the residuals."""
        length = np.linalg.norm(residuals)
        if not length or not self.rank:
            return np.zeros_like(least), 0.0
        units = length / self._lengths
        matrix = np.vstack([self._unit, _SINGULAR * np.eye(len(units))])
        target = np.append(-residuals / length, np.zeros(len(units)))
        step = lsq_linear(matrix, target, (least / units, most / units), method="bvls").x
        # Next to a bound a step can be short and still gain much, so measure the gain.
        gain = 1 - np.sum((matrix @ step - target) ** 2)
        return step * units, float(length * np.sqrt(max(gain, 0.0)))

    def errors(self, scatter: float) -> tuple[Array, Array]:
        """Standard errors and correlations; infinity and NaN for what is not determined."""
        known = ~(self.idle | self.entangled)
        spreads = np.where(known, np.linalg.norm(self._inverse, axis=1), np.nan)
        directions = self._inverse / spreads[:, None]
        correlation = np.clip(directions @ directions.T, -1, 1)
        np.fill_diagonal(correlation, 1.0)
        return np.where(known, scatter * spreads, np.inf), correlation

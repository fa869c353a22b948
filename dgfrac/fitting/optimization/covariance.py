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
        basis: Orthonormal columns that span the effects.
        inverse: The pseudo-inverse of the Jacobian.
    """

    def __init__(self, jacobian: Array) -> None:
        lengths = np.linalg.norm(jacobian, axis=0)
        self.idle: NDArray[np.bool_] = lengths == 0
        self._lengths = np.where(self.idle, 1.0, lengths)
        left, singular, right = np.linalg.svd(jacobian / self._lengths, full_matrices=False)
        self._left, self._square = left, singular[:, None] * right
        seen = singular > _SINGULAR
        self.rank = int(seen.sum())
        self.entangled = (np.linalg.norm(right[~seen], axis=0) > _INVOLVED) & ~self.idle
        self.basis = left[:, seen]
        self.inverse = (right[seen].T / singular[seen] / self._lengths[:, None]) @ left.T[seen]

    def shift(self, change: Array) -> Array:
        """How the best values move when the residuals change by so much."""
        return -self.inverse @ change

    def best_step(self, residuals: Array, least: Array, most: Array) -> tuple[Array, float]:
        """The Gauss–Newton step between limits, and the length of its effect on the residuals."""
        length = np.linalg.norm(residuals)
        if not length or not self.rank:
            return np.zeros_like(least), 0.0
        units = length / self._lengths
        matrix = np.vstack([self._square, _SINGULAR * np.eye(len(units))])
        target = np.append(-residuals @ self._left / length, np.zeros(len(units)))
        step = lsq_linear(matrix, target, (least / units, most / units), method="bvls").x
        # Next to a bound a step can be short and still gain much, so measure the gain.
        gain = target @ target - np.sum((matrix @ step - target) ** 2)
        return step * units, float(length * np.sqrt(max(gain, 0.0)))

    def errors(self, covariance: Array) -> tuple[Array, Array]:
        """Standard errors and correlations; infinity and NaN for what is not determined."""
        known = ~(self.idle | self.entangled)
        spreads = np.where(known, np.sqrt(np.abs(np.diag(covariance))), np.nan)
        correlation = np.clip(covariance / np.outer(spreads, spreads), -1, 1)
        np.fill_diagonal(correlation, 1.0)
        return np.where(known, spreads, np.inf), correlation

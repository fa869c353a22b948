"""A memory kernel as a sum of exponentials.

t^(−α)/Γ(1 − α) = (sin πα/π) ∫ s^(α−1) exp(−st) ds. The trapezoid rule after the substitution
s = exp(x − exp(−x))/T (McLean) is accurate for all lags up to T, and a short lag only calls for
more of the same fixed rates. Terms with one tempering share their rates, so a sum is no dearer.
"""

from collections.abc import Sequence

import numpy as np

from dgfrac.arrays import Array
from dgfrac.model.derivatives import Term
from dgfrac.time import legendre

_SPACING = 0.34  # of the trapezoid rule, for a relative error near 1e-12
_DIED_OUT = 32.0  # rate × lag beyond which an exponential is dropped
_LARGEST_RATE = 1e295
SHORTEST_LAG = 1e-280


class Exponentials:
    """Σ weights · exp(−rates · t), with the rates in increasing order."""

    def __init__(self, terms: Sequence[Term], end: float) -> None:
        fractional = [term for term in terms if 0 < term.order < 1]
        groups = [
            _trapezoid_rule([t for t in fractional if t.tempering == tempering], end)
            for tempering in {term.tempering for term in fractional}
        ]
        plain = np.reshape([(t.tempering, t.weight) for t in terms if t.order == 0], (-1, 2))
        table = np.concatenate([plain.T, *groups], axis=1)
        self.rates, self.weights = table[:, np.argsort(table[0], kind="stable")]

    def alive(self, lag: float) -> int:
        """How many exponentials still matter after `lag`."""
        return int(self.rates.searchsorted(_DIED_OUT / max(lag, SHORTEST_LAG)))

    def decay(self, lags: Array, count: int) -> Array:
        """exp(−rate · lag) for the first `count` rates, along a new last axis."""
        # Arguments that underflow make exp many times slower.
        return np.exp(np.maximum(lags[..., None] * -self.rates[:count], -100.0))

    def uptake(self, widths: Array, count: int, degree: int) -> Array:
        """[j, l, m]: what exponential l holds at the end of step j, if u′ = P_m / width there."""
        return legendre.decaying_moments(widths[:, None] * self.rates[:count], degree)


def _trapezoid_rule(terms: Sequence[Term], end: float) -> Array:
    """Rates and weights for terms that share one tempering."""
    factors, orders, (tempering, *_) = np.array(terms).T
    longest = min(end, _DIED_OUT / tempering) if tempering else end
    # Small orders put weight on very small rates, hence the logarithms.
    first = np.floor(-np.log(2 * _DIED_OUT / orders.min()) / _SPACING)
    last = np.ceil((np.log(_LARGEST_RATE) + np.log(longest)) / _SPACING)
    x = _SPACING * np.arange(first, last)
    log_rates = x - np.exp(-x) - np.log(longest)
    factors = factors * np.sin(np.pi * np.minimum(orders, 1 - orders)) / np.pi
    powers = np.exp(np.maximum(np.outer(log_rates, orders), -700.0))
    with np.errstate(over="ignore"):
        weights = _SPACING * (1 + np.exp(-x)) * (powers @ factors)
    # Rates too slow to tell from zero before the end act as one.
    slow = int(log_rates.searchsorted(np.log(1e-14 / longest)))
    rates = np.concatenate([[0.0], np.exp(log_rates[slow:])]) + tempering
    return np.array([rates, np.concatenate([[weights[:slow].sum()], weights[slow:]])])

"""The weights of a memory kernel k: its integrals against the polynomials of a step.

On a step of width τ, u′ = Σ_m slope_m P_m / τ. A weight is the factor of one slope in D u.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from dgfrac.arrays import Array
from dgfrac.model.derivatives import Term
from dgfrac.time import legendre
from dgfrac.time.exponentials import Exponentials


class Kernel:
    """The sum of `terms`, for lags up to `end` and slopes P_0 … P_(degree − 1)."""

    def __init__(self, terms: Sequence[Term], end: float, degree: int) -> None:
        self.degree = degree
        self.exponentials = Exponentials(terms, end)
        self._tempered = [_Tempered(t, degree) for t in terms if t.tempering and t.order < 1]
        powers = [t for t in terms if not t.tempering or t.order == 1]
        self._orders = np.array([t.order for t in powers])
        a, m = self._orders[:, None], np.arange(degree)
        factors = np.array([t.weight for t in powers])[:, None]
        self._unit_moments = factors * special.poch(a, m) * special.rgamma(m + 2 - a)

    def moments(self, widths: Array) -> Array:
        """The weights of a step at its own end, along a new last axis."""
        moments = widths[..., None] ** -self._orders @ self._unit_moments
        for term in self._tempered:
            moments += term.moments(widths)
        return moments

    def mean(self, width: float) -> float:
        """The mean of k from 0 to `width`, which is the shift of an L1 step that wide."""
        return float(self.moments(np.array([width]))[0, 0])

    def past_weights(self, lags: Array, widths: Array) -> Array:
        """[i, j, m]: the weights of step j, at `lags[i, j]` > 0 after its end."""
        exponentials = self.exponentials
        count = exponentials.alive(lags.min(initial=np.inf))
        faded = exponentials.decay(lags.T, count) * exponentials.weights[:count]
        return (faded @ exponentials.uptake(widths, count, self.degree)).swapaxes(0, 1)


class _Tempered:
    """The moments of one tempered term, by Gauss–Jacobi quadrature."""

    _NEGLIGIBLE = 40.0  # tempering × lag

    def __init__(self, term: Term, degree: int) -> None:
        self._term, self._degree = term, degree
        points, weights = special.roots_sh_jacobi(32, 2 - term.order, 2 - term.order)
        self._points = points
        self._weights = weights / points * special.rgamma(1 - term.order)

    def moments(self, widths: Array) -> Array:
        weight, order, tempering = self._term
        reach = np.minimum(widths, self._NEGLIGIBLE / tempering)[..., None]
        lags = reach * self._points
        basis = legendre.values(1 - lags / widths[..., None], self._degree)
        # Taking out the value 1 at lag 0 leaves a rule that stays sound as the order nears 1.
        rest = self._weights @ (np.exp(-tempering * lags)[..., None] * basis - 1)
        integral = reach ** (1 - order) * (special.rgamma(2 - order) + rest)
        return weight * integral / widths[..., None]

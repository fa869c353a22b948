"""Legendre polynomials P_m on [0, 1], the basis in which a step stores u′."""

from functools import cache
from math import comb, factorial

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from dgfrac.arrays import Array

_SERIES_FROM = 40.0  # beyond this, exp(−z) is below rounding


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """The Gauss points of [0, 1] and their weights."""
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def values(points: Array, count: int) -> Array:
    """P_m(point) for m < count, along a new last axis."""
    return special.eval_legendre(np.arange(count), 2 * points[..., None] - 1)


def integrals(points: Array, count: int) -> Array:
    """The integral of P_m from 0 to each point, along a new last axis."""
    p = values(points, count + 1)
    higher = (p[..., 2:] - p[..., :-2]) / (4 * np.arange(1, count) + 2)
    return np.concatenate([points[..., None], higher], axis=-1)


def restrictions(points: Array, count: int) -> Array:
    """C[..., m, k] such that P_m(point · x) = Σ_k C[..., m, k] P_k(x)."""
    x, weights = gauss(count)
    dual = values(x, count) * weights[:, None] * (2 * np.arange(count) + 1)
    return values(points[..., None] * x, count).swapaxes(-1, -2) @ dual


def decaying_moments(z: Array, count: int) -> Array:
    """The integral of exp(−z(1 − x)) P_m(x) over [0, 1], along a new last axis."""
    z = np.maximum(z, 1e-300)
    moments = np.empty((*z.shape, count))
    moments[..., 0] = -np.expm1(-z) / z
    if count > 1:
        distances, rule, series = _moment_tables(count)
        large = z > _SERIES_FROM
        # P_m has mean zero, so expm1 takes out the part that would cancel.
        moments[~large, 1:] = np.expm1(np.multiply.outer(-z[~large], distances)) @ rule
        moments[large, 1:] = np.vander(1 / z[large], count + 1, increasing=True)[:, 1:] @ series
    return moments


@cache
def _moment_tables(count: int) -> tuple[Array, Array, Array]:
    x, weights = gauss(26 + count // 2)
    series = [
        [(-1.0) ** k * comb(m + k, 2 * k) * factorial(2 * k) / factorial(k) for m in range(count)]
        for k in range(count)
    ]
    return 1 - x, (values(x, count) * weights[:, None])[:, 1:], np.array(series)[:, 1:]

"""Exact solutions that are known only by their Laplace transforms."""

import mpmath
import numpy as np


def invert(transform, times):
    """f at each of the positive times, given its transform F(s) written with mpmath's functions.

    Talbot's contour suits transforms that are analytic off the negative real axis, as those of
    fractional diffusion are. A sharp front needs more digits, so they rise until two results agree.
    """
    return np.array([_settled(transform, float(t)) for t in np.atleast_1d(times)])


def _settled(transform, t):
    previous = mpmath.inf
    for digits in (12, 20, 40, 80, 160):
        with mpmath.workdps(digits):
            value = mpmath.invertlaplace(transform, t, method="talbot")
        if abs(value - previous) <= 1e-11 * abs(value) + 1e-30:
            return float(value)
        previous = value
    raise ArithmeticError(f"The inversion does not settle at t = {t}.")

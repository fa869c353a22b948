"""A column with a flux inlet and a closed outlet: its models, and their exact solutions."""

import mpmath
import numpy as np
import ufl

import dgfrac
from tests.support.laplace import invert


def column(derivative, velocity, diffusion, pulse):
    """Every fitting test shares this shape, and so its compiled forms. A step is a long pulse."""
    inlet = dgfrac.Inflow(lambda t: ufl.conditional(ufl.lt(t, pulse), 1.0, 0.0))
    return dgfrac.Problem(
        derivative, velocity=velocity, diffusion=diffusion, boundary={"left": inlet}
    )


def fractional(velocity=1.0, diffusion=0.1, order=1, pulse=1e9):
    return column(dgfrac.Caputo(order), velocity, diffusion, pulse)


def mobile_immobile(order, capacity, velocity=1.0, diffusion=0.1, pulse=1e9):
    derivative = dgfrac.Caputo(1) + capacity * dgfrac.Caputo(order)
    return column(derivative, velocity, diffusion, pulse)


def exact(symbol, velocity, diffusion, x, times, *, length, pulse=np.inf, flux=False):
    """u, or its flux average, for the derivative whose Laplace transform is symbol(s)."""

    def step(s):
        root = mpmath.sqrt(velocity**2 + 4 * diffusion * symbol(s))
        slow, fast = (velocity - root) / (2 * diffusion), (velocity + root) / (2 * diffusion)

        def modes(x, lag):
            """u − lag u′ for the solution with u′ = 0 at the outlet."""
            reflected = slow / fast * mpmath.exp(slow * length + fast * (x - length))
            return (1 - lag * slow) * mpmath.exp(slow * x) - (1 - lag * fast) * reflected

        lag = diffusion / velocity
        return modes(x, lag if flux else 0) / modes(0, lag) / s

    values, late = invert(step, times), times > pulse
    if late.any():
        values[late] -= invert(step, times[late] - pulse)
    return values

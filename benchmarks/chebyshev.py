"""The peer's best set-up: pycaputo's trapezoid method on Chebyshev unknowns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from pycaputo.controller import make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.fode.caputo import Trapezoidal
from pycaputo.stepping import evolve


class Equation(NamedTuple):
    """D^order u = u″ + rest(t, x, u) on (0, length), with u = 0 at both ends."""

    order: float
    length: float
    rest: Callable[..., Any]
    slope: Callable[[np.ndarray], np.ndarray]
    """The derivative of `rest` in u."""
    linear: bool
    exact: Callable[..., Any]
    """Of t and x. It gives the initial data too."""


@dataclass(frozen=True)
class _Direct(Trapezoidal):
    """Newton with dense solves, which is several times faster than the default root finder."""

    linear: bool = True

    def solve(self, t: float, y0: np.ndarray, c: np.ndarray, r: np.ndarray) -> np.ndarray:
        y = y0
        while True:
            matrix = np.eye(len(y)) - c[:, None] * self.source_jac(t, y)
            update = np.linalg.solve(matrix, r + c * self.source(t, y) - y)
            y = y + update
            if self.linear or abs(update).max() < 1e-6:
                return y


def solve(equation: Equation, unknowns: int, steps: int, grading: float) -> Callable[..., Any]:
    """The solution at t = 1, as a function of x."""
    nodes, scale = chebyshev.chebpts2(unknowns + 2), 2 / equation.length
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, unknowns + 1))[:, 1:-1]
    x, curvatures = (nodes[1:-1] + 1) / scale, chebyshev.chebder(to_series, 2, scale)
    laplacian = chebyshev.chebvander(nodes[1:-1], unknowns - 1) @ curvatures
    control = make_graded_controller(0.0, 1.0, steps, r=grading)
    method = _Direct(
        linear=equation.linear,
        ds=(CaputoDerivative(equation.order),) * unknowns,
        control=control,
        source=lambda t, u: laplacian @ u + equation.rest(t, x, u),
        source_jac=lambda t, u: laplacian + np.diag(equation.slope(u)),
        y0=(equation.exact(0.0, x),),
    )
    *_, last = evolve(method, dtinit=control.dtinit)
    return lambda points: chebyshev.chebval(scale * points - 1, to_series @ last.y)

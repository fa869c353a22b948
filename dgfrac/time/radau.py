"""Collocation at the Radau points."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from dgfrac.arrays import Array
from dgfrac.errors import InputError, positive_integer
from dgfrac.model.derivatives import Derivative
from dgfrac.time.kernel import Kernel
from dgfrac.time.stepper import Scheme, Stepper

MOST_STAGES = 12


@dataclass(frozen=True)
class Radau(Scheme):
    """u is a polynomial of degree s = `stages` on each step, and the equation holds at s points.

    The order is s + 1 − α. With one stage this is L1. At order 1 it is Radau IIA, whose levels
    have order 2s − 1.
    """

    stages: int

    def __post_init__(self) -> None:
        if positive_integer("stages", self.stages) > MOST_STAGES:
            raise InputError(f"stages must be from 1 to {MOST_STAGES}, not {self.stages}.")

    def order(self, derivative: Derivative) -> float:
        fractional = [self.stages + 1 - t.order for t in derivative.terms if t.order < 1]
        if len(fractional) == len(derivative.terms):
            return min(fractional)
        return min([2 * self.stages - 1, *fractional])

    def stepper(self, derivative: Derivative, end: float, initial: Array) -> Stepper:
        kernel = Kernel(derivative.terms, end, self.stages)
        return Stepper(kernel, _radau_points(self.stages), initial, compress=True)


@cache
def _radau_points(count: int) -> Array:
    inner = special.roots_jacobi(count - 1, 1, 0)[0] if count > 1 else np.empty(0)
    return np.append((inner + 1) / 2, 1.0)

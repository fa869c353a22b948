"""What the time schemes and the rest of the solver say to each other."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from dgfrac.arrays import Array
from dgfrac.time import legendre

SAME_TIME = 1e-12
"""Times that differ by less than this fraction count as one."""

NUDGE = 8 * float(np.finfo(float).eps)
"""Data is read this fraction inside a step, so a switch on a level belongs to the next step."""


class Equations(NamedTuple):
    """M (coupling · Δ + memory) + R(times, start + Δ) = 0, for one increment Δ at each stage."""

    times: Array
    coupling: Array
    memory: Array
    start: Array
    guess: Callable[[], Array]
    """Gives the increments as extrapolated from the last step, until this one is accepted."""


class Step(NamedTuple):
    """A solved step: the polynomial from `equations.start` at `begin` to `final` at `end`."""

    begin: float
    end: float
    slopes: Array
    final: Array
    equations: Equations
    increments: Array

    def value(self, t: float) -> Array:
        """The scheme's interpolant."""
        if t == self.end:
            return self.final
        fraction = np.array([(t - self.begin) / (self.end - self.begin)])
        basis = legendre.integrals(fraction, len(self.slopes))[0]
        return self.equations.start + basis @ self.slopes

    def derivative(self, t: float) -> Array:
        """D u, interpolated between the stages."""
        times, coupling, memory, *_ = self.equations
        fractions = (np.append(times, t) - self.begin) / (self.end - self.begin)
        basis = legendre.values(fractions, len(times))
        weights = np.linalg.lstsq(basis[:-1].T, basis[-1])[0]
        return weights @ (coupling @ self.increments + memory)


class System(Protocol):
    """M D u + R(t, u) = 0, seen from time. Arrays have one row for each time."""

    constrained: Array
    """1 where a row of R only says that u equals a boundary value, else 0."""
    reacts: bool
    """Whether a source of any kind depends on u, without which nothing is unstable."""

    def solve(self, equations: Equations) -> Array:
        """Return the increments, or raise `StepFailure`."""

    def mass(self, values: Array) -> Array:
        """Return M times each row."""

    def residual(self, times: Array, values: Array) -> Array:
        """Return R at each time."""

    def response(self, defects: Array) -> Array:
        """Roughly, how the last increments would change if `defects` were added to R."""

    def onto_constraints(self, t: float, value: Array) -> Array:
        """The change that makes `value` meet the constrained rows at t, and that M cannot see."""

    def growth_rate(self, t: float, value: Array, direction: Array) -> float:
        """The λ with which a small change of `value` in this direction obeys D v = λv."""

    def local_growth_rate(self, t: float, value: Array, size: float) -> float:
        """The largest such λ of any one cell, for a uniform change. 0 for a linear problem."""

    def largest(self, *arrays: Array) -> Array:
        """The largest absolute entry of each array over all ranks; infinity for a NaN."""

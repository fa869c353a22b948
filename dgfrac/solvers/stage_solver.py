"""The linear equations of a step."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from dgfrac.arrays import Array
from dgfrac.solvers.stats import Stats
from dgfrac.space.assembly.semidiscrete import SemiDiscrete


class Linearization(ABC):
    """K = coupling ⊗ M + diag(J_1 … J_s), where J_i is the derivative of R at stage i.

    Attributes:
        persistent: Whether a solve that fails is worth a costlier method.
    """

    persistent = True

    def __init__(self, system: SemiDiscrete, stages: int, stats: Stats) -> None:
        self._system, self._work, self._stages, self._stats = system, system.work, stages, stats
        matrix = system.operator.matrix
        self._jacobians = [
            matrix if system.steady else self._work.own(matrix.duplicate()) for _ in range(stages)
        ]
        self._coupling = np.full((stages, stages), np.nan)
        self._in, self._out = self._work.vector(stages), self._work.vector(stages)

    def update(self, coupling: Array, times: Array, values: Array | None = None) -> None:
        """Move K to a new step or, in a nonlinear problem, to new `values` of the stages."""
        self._coupling = coupling
        if not self._system.steady:
            for i, t in enumerate(times.tolist()):
                self._system.fill_jacobian(
                    self._jacobians[i], t, None if values is None else values[i]
                )

    def multiply(self, increments: Array) -> Array:
        work = self._work
        product = np.dot(self._coupling, work.apply(self._system.mass.mult, increments))
        for i, jacobian in enumerate(self._jacobians):
            product[i] += work.apply(jacobian.mult, increments[i : i + 1])[0]
        return product

    @abstractmethod
    def solve(self, rhs: Array, scale: Array, guess: Callable[[], Array] | None = None) -> Array:
        """Return K⁻¹ rhs or raise `StepFailure`. Errors that round away beside `scale` stay."""

    @abstractmethod
    def solve_roughly(self, rhs: Array) -> Array:
        """Return K⁻¹ rhs to about one digit."""

    @abstractmethod
    def start_over(self) -> None:
        """Drop whatever a failed attempt has left."""

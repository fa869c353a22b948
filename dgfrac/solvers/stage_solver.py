"""What a solver of the linear equations of a step has to offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from dgfrac.arrays import Array
from dgfrac.solvers.stage_operator import StageOperator
from dgfrac.solvers.stats import Stats


class StageSolver(ABC):
    """Inverts the stage operator K.

    Attributes:
        persistent: Whether a solve that fails is worth a costlier method.
    """

    persistent = True

    def __init__(self, operator: StageOperator, stats: Stats) -> None:
        self._operator, self._work, self._stats = operator, operator.work, stats
        self._stages = operator.stages
        self._in, self._out = self._work.vector(self._stages), self._work.vector(self._stages)

    @abstractmethod
    def follow(self) -> None:
        """Take note that K has been updated."""

    @abstractmethod
    def solve(self, rhs: Array, scale: Array, guess: Callable[[], Array] | None = None) -> Array:
        """Return K⁻¹ rhs or raise `StepFailure`. Errors that round away beside `scale` stay."""

    @abstractmethod
    def solve_roughly(self, rhs: Array, reduction: float = 0.1) -> Array:
        """Return K⁻¹ rhs, with the residual reduced by this factor at least."""

    @abstractmethod
    def start_over(self) -> None:
        """Drop whatever a failed attempt has left."""

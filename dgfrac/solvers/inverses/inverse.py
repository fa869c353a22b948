"""What the exact and approximate inverses of the stage operator K have in common."""

import math
from abc import ABC, abstractmethod

from dgfrac.arrays import Array
from dgfrac.solvers.stage_operator import StageOperator


class Inverse(ABC):
    """K⁻¹, or something near it, as K was at the last `set_up`. Collective.

    Attributes:
        setup_cost: In iterations of a Krylov method. 0 if it is to be set up for every new K.
        most_drift: The factor by which a shift may move before a new set-up.
        patience: Beyond so many iterations for each digit, the next kind of inverse is cheaper.
        last_resort: Whether it costs so much that a doubtful K does not deserve it.
        gives_directions: Whether `directions` costs far less than `apply`.
        scales: What the rows of a residual are divided by, to be compared.
        rounding: The relative error of `apply` where it is `exact`.
        is_too_rough: Whether the last set-up has shown that the next kind of inverse is cheaper.
    """

    setup_cost = 0.0
    most_drift = 1.0
    patience = math.inf
    last_resort = is_too_rough = False
    rounding = 0.0
    gives_directions = False
    scales: Array | float = 1.0

    def __init__(self, operator: StageOperator) -> None:
        self._operator, self._work = operator, operator.work

    @property
    def exact(self) -> bool:
        """Whether a new set-up would invert the present K, so that no iteration is needed."""
        return False

    @abstractmethod
    def set_up(self) -> None:
        """Take the present K. It may raise `StepFailure` if K is singular."""

    @abstractmethod
    def apply(self, residuals: Array) -> Array:
        """Solve for these right-hand sides, one row for each stage."""

    def directions(self, residuals: Array) -> Array:
        """Vectors that nearly span the solutions of all stages."""
        return self.apply(residuals)

    def adapt(self) -> None:  # noqa: B027
        """Follow new couplings as far as that is possible with no set-up."""

    def release(self) -> None:  # noqa: B027
        """Free what is large, since another inverse takes over."""


SINGULAR = "its matrix is singular or not finite"

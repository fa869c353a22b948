"""The paper's L1 scheme."""

from dataclasses import dataclass

import numpy as np

from dgfrac.arrays import Array
from dgfrac.model.derivatives import Derivative
from dgfrac.time.kernel import Kernel
from dgfrac.time.stepper import HistoryChoice, Scheme, Stepper, check_history


@dataclass(frozen=True)
class L1(Scheme):
    """u is linear on each step, and the equation holds at each level. Order min(2 − α, rα).

    Args:
        history: "direct" is the paper's sum over all earlier steps. "fast" and "auto" sum the
            last few steps directly and keep the others in exponentials.
    """

    history: HistoryChoice = "auto"
    stages = 1

    def __post_init__(self) -> None:
        check_history(self.history)

    def order(self, derivative: Derivative) -> float:
        return 2 - max(term.order for term in derivative.terms)

    def stepper(self, derivative: Derivative, end: float, initial: Array) -> Stepper:
        kernel = Kernel(derivative.terms, end, degree=1)
        return Stepper(kernel, np.ones(1), initial, compress=self.history != "direct")

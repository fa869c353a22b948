"""Chains for the many shapes of a moving load, of which only those that matter go on."""

import math

import numpy as np

from dgfrac.arrays import Array
from dgfrac.reduction.basis import Basis
from dgfrac.reduction.chains import Chains
from dgfrac.reduction.first_order import FirstOrderForm
from dgfrac.reduction.poles import Pole

# All tuned, on random spots and boundary waves.
_LEADING = 0.2  # of the heaviest chain's weight. Lighter ones wait for their turn.
_LEAST_LOSS = 0.1
_FEW = 8  # chains, which cost no more than those of ordinary data
_LINGERING = 0.5  # If a solve leaves more of a typical link, diffusion does not rule the shapes.


class ShapeChains(Chains):
    """Each link has a weight, which is about the length that it has in the solution. Collective.

    Args:
        negligible: The weight below which a chain does not matter.
    """

    def __init__(self, basis: Basis, form: FirstOrderForm, negligible: float) -> None:
        super().__init__(basis, form)
        self._negligible, self._weights = negligible, np.empty(0)
        self._left: list[float] = []  # of each link, by its solve
        self._losses: list[float] = []  # the logarithm of each link's weight over the next one's

    @property
    def unfinished(self) -> bool:
        return bool((self._weights[self._tips] > self._negligible).any())

    @property
    def links_to_come(self) -> int:
        """About how many it will take until no chain matters."""
        excesses = np.log(np.maximum(self._weights[self._tips] / self._negligible, 1.0))
        loss = max(float(np.mean(self._losses or [0.0])), _LEAST_LOSS)
        return int(np.ceil(excesses / loss).sum())

    @property
    def would_stall(self) -> bool:
        """Whether many shapes linger. Their errors then fall far more slowly than their weights."""
        return len(self) > _FEW and float(np.median(self._left or [0.0])) > _LINGERING

    def start(self, response: Array, pole: Pole, *, constrained: bool) -> None:
        if self._basis.system.work.norm(response) > self._negligible:
            self._add_weights(self._first_link(response, pole, constrained=constrained))

    def lengthen(self, pole: Pole, reduction: float) -> None:
        """Once all are negligible the heaviest still goes on, so that the gap can tell."""
        heaviest = self._weights[self._tips].max(initial=0.0)
        least = max(_LEADING * heaviest, min(self._negligible, heaviest))
        for tip in list(self._tips):
            if (weight := self._weights[tip]) >= least:
                shares = self._link_after(tip, pole, reduction) / self.form.shrinking(pole)
                self._left.append(float(np.linalg.norm(shares)))
                if len(shares) > len(self._weights):
                    self._losses.append(-math.log(shares[-1]))
                self._add_weights(weight * shares)

    def _add_weights(self, weights: Array) -> None:
        known = np.pad(self._weights, (0, len(weights) - len(self._weights)))
        self._weights = np.hypot(known, weights)

"""Stepping with a continuous piecewise polynomial that meets the equation at chosen points."""

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np

from dgfrac.arrays import Array
from dgfrac.errors import InputError
from dgfrac.model.derivatives import Derivative
from dgfrac.time import legendre
from dgfrac.time.history import History
from dgfrac.time.kernel import Kernel
from dgfrac.time.step import NUDGE, Equations, Step, System

type HistoryChoice = Literal["auto", "fast", "direct"]


class Scheme(ABC):
    """A time scheme. It holds no state, so one object serves any number of runs."""

    stages: int

    @abstractmethod
    def order(self, derivative: Derivative) -> float:
        """The order of convergence on optimally graded steps."""

    @abstractmethod
    def stepper(self, derivative: Derivative, end: float, initial: Array) -> "Stepper":
        """Begin a run."""


def check_history(choice: HistoryChoice) -> None:
    if choice not in ("auto", "fast", "direct"):
        raise InputError(f"history must be 'auto', 'fast' or 'direct', not {choice!r}.")


class Stepper:
    """Collocation at the fractions `nodes` of each step, of which the last is 1.

    `plan` prepares some steps. `attempt` may be called freely: only `accept` changes what the
    run remembers.
    """

    def __init__(self, kernel: Kernel, nodes: Array, initial: Array, *, compress: bool) -> None:
        self.kernel, self.value, self.stages = kernel, initial, len(nodes)
        self.history = History(kernel, len(initial), compress=compress)
        self._nodes = nodes
        self._to_slopes = np.linalg.inv(legendre.integrals(nodes, len(nodes)))
        self._to_slopes[0] = nodes == 1  # exactly, so that the history sums to u
        self.watch(np.empty(0))

    @property
    def time(self) -> float:
        return self.history.time

    def watch(self, fractions: Array) -> None:
        """Make `watched_derivative` give D u at these fractions of each step."""
        self._fractions = np.concatenate([self._nodes, fractions])
        restrictions = legendre.restrictions(self._fractions, self.kernel.degree)
        self._restrictions = self._fractions[:, None, None] * restrictions

    def plan(self, levels: Array) -> None:
        """Prepare the steps between `levels`, which begin at the present time."""
        widths = levels[1:] - levels[:-1]
        offsets = widths[:, None] * self._fractions
        self._own_weights = (self._restrictions @ self.kernel.moments(offsets)[..., None])[..., 0]
        self._couplings = self._couple(widths, offsets)
        self.history.plan(levels, offsets)
        self._times = np.minimum(
            levels[:-1, None] + offsets[:, : self.stages], levels[1:, None] * (1 - NUDGE)
        )
        self._ends, self._index = levels[1:].tolist(), 0

    def attempt(self, system: System) -> Step:
        """Solve the next planned step, or raise `StepFailure`."""
        equations = self._equations()
        increments = system.solve(equations)
        slopes, end = self._slopes(increments, system), self._ends[self._index]
        return Step(self.time, end, slopes, self.value + slopes[0], equations, increments)

    def watched_derivative(self, step: Step) -> Array:
        own = self._own_weights[self._index, self.stages :] @ step.slopes
        return own + self._memory[self.stages :]

    def accept(self, step: Step) -> None:
        self.history.push(step.end, step.slopes)
        self.value = step.final
        self._index += 1

    def state(self) -> dict[str, Array]:
        """All that the run remembers. A `field_` entry has one column for each unknown."""
        return {"field_value": self.value[None], **self.history.state()}

    def restore(self, state: dict[str, Array]) -> None:
        self.value = np.array(state["field_value"][0])
        self.history.restore(state)

    def _extrapolate(self) -> Array:
        before = self.history.last_width
        if not before:
            return np.zeros((self.stages, len(self.value)))
        # Where the steps grow fast, the last slope says little about the far end of this one.
        offsets = self._times[self._index] - self.time
        return np.outer(offsets / max(before, offsets[-1] / 1.5), self.history.last_slopes[0])

    def _couple(self, widths: Array, offsets: Array) -> Array:
        """The coupling of each planned step. A scheme whose stages move shifts `offsets` here."""
        return self._own_weights[:, : self.stages] @ self._to_slopes

    def _equations(self) -> Equations:
        k = self._index
        self._memory = self.history.value(k)
        memory = self._memory[: self.stages]
        return Equations(self._times[k], self._couplings[k], memory, self.value, self._extrapolate)

    def _slopes(self, increments: Array, system: System) -> Array:
        return increments if self.stages == 1 else self._to_slopes @ increments

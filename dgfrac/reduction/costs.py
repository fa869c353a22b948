"""Whether a basis is worth its work. Counts decide and not the clock, so runs are repeatable.

The unit is one solve with a factorised matrix. The figures were measured with linear elements on
triangles, from 3,000 to 55,000 unknowns.
"""

from dataclasses import dataclass

FEWEST_UNKNOWNS = 2000
"""On a smaller mesh a full step costs little more than the Python that controls it."""

_WASTE = 0.25  # of the cost of full steps, which may go into a basis that is then given up
_MOST_VECTORS = 300
_SET_UP = 50  # of a pole
_VECTORS_PER_SOLVE = 40  # A new vector meets all others, and so many cost as much as its solve.
_FULL_STAGE = 8  # for each stage of a full step, with its share of the set-ups
_CONTROL = 4000  # unknowns at which a solve costs as much as the Python of a step
_FLOPS_PER_UNKNOWN = 4000  # of dense LU, in the time that a solve takes for one unknown


@dataclass
class Costs:
    """What a run has spent on its basis, against what full steps would cost."""

    unknowns: int
    stages: int
    spent: float = 0.0
    _steps: int = 0

    def of_vectors(self, count: int, size: int) -> float:
        """The cost of adding so many vectors to a basis of this size."""
        return count * (1 + (size + count / 2) / _VECTORS_PER_SOLVE)

    def of_steps(self, count: int, size: int) -> float:
        """The cost of so many steps in a basis of this size."""
        return count * (_CONTROL + (self.stages * size) ** 3 / _FLOPS_PER_UNKNOWN) / self.unknowns

    def note_pole(self) -> None:
        self.spent += _SET_UP

    def note_vectors(self, count: int, size: int) -> None:
        self.spent += self.of_vectors(count, size)

    def note_steps(self, count: int, size: int, *, in_all: int) -> None:
        """Count some steps of a trial that has taken `in_all` so far."""
        self.spent += self.of_steps(count, size)
        self._steps = max(self._steps, in_all)

    def affordable(self, size: int, *, poles: int) -> int:
        """How many more vectors may be tried, beside so many more poles."""
        full = self._steps * (_FULL_STAGE * self.stages + _CONTROL / self.unknowns)
        left = _WASTE * full - self.spent - poles * _SET_UP
        counts = range(_MOST_VECTORS - size, 0, -1)
        return next(
            (
                n
                for n in counts
                if self.of_vectors(n, size) + self.of_steps(self._steps, size + n) <= left
            ),
            0,
        )

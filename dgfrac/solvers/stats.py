"""What a run cost."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass


@dataclass
class Stats(Mapping[str, int]):
    """Counts of the work done, as attributes or by name."""

    steps: int = 0
    rejected_steps: int = 0
    factorizations: int = 0
    """Of a matrix, or set-ups of another preconditioner."""
    linear_iterations: int = 0
    """A direct solve counts as one."""
    newton_iterations: int = 0

    def __getitem__(self, name: str) -> int:
        return int(vars(self)[name])

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))

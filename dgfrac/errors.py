"""The errors that dgfrac raises, and checks of plain numbers."""

import math
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """Something that the caller gave cannot be used. The message names the cause and a remedy.

    Attributes:
        solution: What `solve` had saved, if the fault showed only part of the way through.
    """

    solution: Any = None


class SolveError(RuntimeError):
    """A run could not go on.

    Attributes:
        time: The last time that was reached.
        solution: What `solve` had saved by then, or None where there is nothing.
    """

    def __init__(self, message: str, time: float = 0.0) -> None:
        super().__init__(message)
        self.time = time
        self.solution: Any = None


class StepFailure(ArithmeticError):
    """One trial step failed. Step control retries it or turns it into a `SolveError`."""


def finite_number(name: str, value: object) -> float:
    """Return `value` as a float, or refuse it by name."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive_number(name: str, value: object) -> float:
    """Return `value` as a float above 0, or refuse it by name."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number greater than 0, not {value!r}.")
    return float(value)


def positive_integer(name: str, value: object) -> int:
    """Return `value` as an int of at least 1, or refuse it by name."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)

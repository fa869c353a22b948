"""The x, t and u that coefficients are given. Inside a user's function they refuse to be numbers.

Plain UFL answers `t == 0` with False, which freezes one branch of a Python `if` into the form, and
it recurses without end on `math.exp(u)`. Elsewhere the symbols are plain UFL, because its
algorithms compare expressions with numbers in order to simplify them.
"""

from collections.abc import Callable
from contextvars import ContextVar
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes
from ufl.algorithms import extract_type

_AS_NUMBER = ("evaluate", "__float__", "__complex__")
_NO_COMPARISON = "a symbol cannot be compared by == or !=; use ufl.eq or ufl.ne"

# UFL's `a ** b` asks whether b == 2, so that one question is noted, and judged by the result.
_compared_with_two: ContextVar[list[Any] | None] = ContextVar("compared", default=None)


def call_strictly(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function, in which the symbols refuse `if`, == and !=."""
    compared: list[Any] = []
    token = _compared_with_two.set(compared)
    try:
        result = function(*arguments)
    finally:
        _compared_with_two.reset(token)
    if compared and not _exponents(result).issuperset(compared):
        raise TypeError(_NO_COMPARISON)
    return result


def _exponents(value: Any) -> set[Any]:
    if isinstance(value, classes.Expr):
        return {power.ufl_operands[1] for power in extract_type(value, classes.Power)}
    if isinstance(value, list | tuple | np.ndarray):
        return set().union(*map(_exponents, value))
    return set()


def symbolic[T: type](cls: T) -> T:
    """Make a subclass of a UFL class refuse. A mixin would hide the UFL class from FFCx."""
    parent: Any = cls.__base__

    def evaluate(self: Any, *arguments: Any) -> Any:
        raise TypeError("a symbol has no value")

    def truth(self: Any) -> bool:
        if _compared_with_two.get() is not None:
            raise TypeError("a symbol is neither true nor false")
        return True

    def equal(self: Any, other: object) -> bool:
        compared = _compared_with_two.get()
        if compared is not None and isinstance(other, Real):
            if other != 2:
                raise TypeError(_NO_COMPARISON)
            compared.append(self)
        return bool(parent.__eq__(self, other))

    def unequal(self: Any, other: object) -> bool:
        return not equal(self, other)

    methods = {"__bool__": truth, "__eq__": equal, "__ne__": unequal}
    for name, method in (methods | dict.fromkeys(_AS_NUMBER, evaluate)).items():
        setattr(cls, name, method)
    return cls


@symbolic
class Unknown(fem.Function):
    """The variable u."""


class Position(classes.SpatialCoordinate):
    """The variable x. `lift_literals` turns it and its components into plain UFL."""

    def __getitem__(self, key: Any) -> Any:
        return as_symbol(super().__getitem__(key))


@symbolic
class _Component(classes.Indexed):
    pass


def as_symbol(expression: Any) -> Any:
    """Make an entry of a vector refuse too, such as one field of a mixed function."""
    if isinstance(expression, classes.Indexed):
        return _Component(*expression.ufl_operands)
    return expression

"""The x, t and u that coefficients are given. They refuse to act as numbers.

Plain UFL answers `t == 0` with False, which freezes one branch of a Python `if` into the form, and
it recurses without end on `math.exp(u)`.
"""

import sys
from numbers import Real
from typing import Any

from dolfinx import fem
from ufl import classes

_KNOW_THE_DIFFERENCE = ("ufl", "ffcx", "dolfinx", "dgfrac")


class Symbol:
    """A mixin for a UFL class."""

    def evaluate(self, *arguments: Any) -> Any:
        raise TypeError("a symbol has no value")

    __float__ = __complex__ = evaluate

    def __bool__(self) -> bool:
        _refuse_users("a symbol is neither true nor false")
        return True

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Real):
            _refuse_users("a symbol cannot be compared by ==; use ufl.eq")
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        if isinstance(other, Real):
            _refuse_users("a symbol cannot be compared by !=; use ufl.ne")
        return not super().__eq__(other)

    def __hash__(self) -> int:
        return super().__hash__()


def _refuse_users(message: str) -> None:
    """UFL itself compares expressions with numbers, to simplify them, and has to go on doing so."""
    caller = sys._getframe(2).f_globals.get("__name__", "")
    if caller.partition(".")[0] not in _KNOW_THE_DIFFERENCE:
        raise TypeError(message)


class Unknown(Symbol, fem.Function):
    """The variable u."""


class Position(classes.SpatialCoordinate):
    """The variable x. `lift_literals` turns it and its components into plain UFL."""

    def __getitem__(self, key: Any) -> Any:
        entry = super().__getitem__(key)
        return _Component(*entry.ufl_operands) if isinstance(entry, classes.Indexed) else entry


class _Component(Symbol, classes.Indexed):
    pass

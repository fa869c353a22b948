"""The x, t and u that coefficients are given. They refuse to act as numbers.

Plain UFL answers `t == 0` with False, which freezes one branch of a Python `if` into the form, and
it recurses without end on `math.exp(u)`.
"""

import sys
from numbers import Real
from typing import Any

from dolfinx import fem
from ufl import classes

_AS_NUMBER = ("evaluate", "__float__", "__complex__")
_KNOW_THE_DIFFERENCE = ("ufl", "ffcx", "dolfinx", "dgfrac")


def symbolic[T: type](cls: T) -> T:
    """Make a subclass of a UFL class refuse. A mixin would hide the UFL class from FFCx."""
    parent: Any = cls.__base__

    def evaluate(self: Any, *arguments: Any) -> Any:
        raise TypeError("a symbol has no value")

    def truth(self: Any) -> bool:
        _refuse_users("a symbol is neither true nor false")
        return True

    def equal(self: Any, other: object) -> bool:
        if isinstance(other, Real):
            _refuse_users("a symbol cannot be compared by ==; use ufl.eq")
        return bool(parent.__eq__(self, other))

    def unequal(self: Any, other: object) -> bool:
        if isinstance(other, Real):
            _refuse_users("a symbol cannot be compared by !=; use ufl.ne")
        return not parent.__eq__(self, other)

    methods = {"__bool__": truth, "__eq__": equal, "__ne__": unequal}
    for name, method in (methods | dict.fromkeys(_AS_NUMBER, evaluate)).items():
        setattr(cls, name, method)
    return cls


def _refuse_users(message: str) -> None:
    """UFL itself compares expressions with numbers, to simplify them, and has to go on doing so."""
    caller = sys._getframe(2).f_globals.get("__name__", "")
    if caller.partition(".")[0] not in _KNOW_THE_DIFFERENCE:
        raise TypeError(message)


@symbolic
class Unknown(fem.Function):
    """The variable u."""


class Position(classes.SpatialCoordinate):
    """The variable x. `lift_literals` turns it and its components into plain UFL."""

    def __getitem__(self, key: Any) -> Any:
        entry = super().__getitem__(key)
        return _Component(*entry.ufl_operands) if isinstance(entry, classes.Indexed) else entry


@symbolic
class _Component(classes.Indexed):
    pass

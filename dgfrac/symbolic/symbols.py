"""The x, t and u that coefficients are given. Inside a user's function they refuse to be numbers.

Plain UFL answers `t == 0` with False, which freezes one branch of a Python `if` into the form, and
it recurses without end on `math.exp(u)`. Elsewhere the symbols are plain UFL, because its
algorithms compare expressions with numbers in order to simplify them.
"""

from collections.abc import Callable
from contextvars import ContextVar
from itertools import permutations
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from ufl import classes

from dgfrac.symbolic.walking import of_type

_AS_NUMBER = ("evaluate", "__float__", "__complex__")

type _Comparison = tuple[Any, Any]  # a symbol and a number


class _Questions(NamedTuple):
    """The comparisons by == or != in one call, and what tells whether the two count as equal."""

    asked: set[_Comparison]
    answer: Callable[[_Comparison], bool]


_questions: ContextVar[_Questions | None] = ContextVar("questions", default=None)


def call_strictly(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function, in which the symbols refuse `if`, == and !=.

    UFL itself compares an exponent with 2, and a conditional's branches with each other. So a
    comparison is refused only if the result holds no such node, and changes with the answer.
    """
    result, asked = _call(function, arguments, lambda _: False)
    if asked and not asked <= (by_ufl := _asked_by_ufl(result)):
        otherwise, _ = _call(function, arguments, lambda comparison: comparison not in by_ufl)
        if repr(otherwise) != repr(result):
            raise TypeError("a symbol cannot be compared by == or !=; use ufl.eq or ufl.ne")
    return result


def _call(
    function: Callable[..., Any], arguments: tuple[Any, ...], answer: Callable[[_Comparison], bool]
) -> tuple[Any, set[_Comparison]]:
    questions = _Questions(set(), answer)
    token = _questions.set(questions)
    try:
        return function(*arguments), questions.asked
    finally:
        _questions.reset(token)


def _asked_by_ufl(value: Any) -> set[_Comparison]:
    if isinstance(value, list | tuple | np.ndarray):
        return set().union(*map(_asked_by_ufl, value))
    if not isinstance(value, classes.Expr):
        return set()
    asked = {(power.ufl_operands[1], 2.0) for power in of_type(value, classes.Power)}
    for choice in of_type(value, classes.Conditional):
        for branch, other in permutations(choice.ufl_operands[1:]):
            if isinstance(other, classes.RealValue | classes.Zero):
                asked.add((branch, float(other)))
    return asked


def symbolic[T: type](cls: T) -> T:
    """Make a subclass of a UFL class refuse. A mixin would hide the UFL class from FFCx."""
    parent: Any = cls.__base__

    def evaluate(self: Any, *arguments: Any) -> Any:
        raise TypeError("a symbol has no value")

    def truth(self: Any) -> bool:
        if _questions.get() is not None:
            raise TypeError("a symbol is neither true nor false")
        return True

    def equal(self: Any, other: object) -> bool:
        questions = _questions.get()
        if questions is not None and isinstance(other, Real):
            questions.asked.add((self, float(other)))
            return questions.answer((self, float(other)))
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

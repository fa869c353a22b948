"""Reading an order that is a function of t."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import ufl

from dgfrac.errors import InputError


def order_at(order: Callable[[float], Any], t: float) -> float:
    """The value of the user's function, which has to be in (0, 1]."""
    try:
        value = _number(order, t)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise InputError(
            f"An order that varies must be a function of t alone that gives one number, such as "
            f"lambda t: 0.5 + 0.1 * t. At t = {t:.6g} it failed: {error}",
            subject="order",
        ) from error
    if not 0 < value <= 1:
        raise InputError(
            f"An order that varies must stay in (0, 1], but is {value!r} at t = {t:.6g}.",
            subject="order",
        )
    return value


def _number(function: Callable[[Any], Any], t: float) -> float:
    try:
        value = function(t)
    except ValueError:  # ufl.conditional refuses t < 1 as a Python bool.
        value = function(ufl.as_ufl(t))
    if isinstance(value, ufl.core.expr.Expr):
        value = value(())
    if isinstance(value, bool | str) or not (isinstance(value, Real) or hasattr(value, "item")):
        raise TypeError(f"it gave {value!r}")
    return float(value)

"""The whitelist: everything that a formula can do, on numbers and on UFL."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ufl

from dgfrac.errors import InputError

type Value = Any
"""A float or a bool, or their counterparts in UFL: an expression or a condition."""


@dataclass(frozen=True)
class Operation:
    """One operator or function.

    Attributes:
        on_numbers: Its form for Python floats.
        on_ufl: Its form for UFL, or None where there is none.
        arity: The number of its arguments.
        depth: How many levels it adds to a UFL expression.
        copies: How often each argument appears in that expression.
    """

    on_numbers: Callable[..., Value]
    on_ufl: Callable[..., Value] | None
    arity: int = 1
    depth: int = 1
    copies: int = 1


def _divide(numerator: Value, denominator: Value) -> Value:
    if is_plain(denominator) and denominator == 0:
        raise ZeroDivisionError
    return numerator / denominator


def _power(base: float, exponent: float) -> float:
    if base == 0 and exponent < 0:
        raise ZeroDivisionError
    return math.pow(base, exponent)


def _abs(value: Value) -> Value:
    # UFL turns the abs of an abs into an expression that holds itself.
    return value if isinstance(value, ufl.classes.Abs) else abs(value)


def _erfc(value: Value) -> Value:
    """UFL has only erf, and 1 - erf loses the tail that matters in exp(a) * erfc(b)."""
    start = 3.5

    def tail(z: Value) -> Value:
        square, fraction = z * z, 0.0
        for k in range(6, 0, -1):  # Laplace's continued fraction, two terms at a time
            fraction = k * (k - 0.5) / (square + (2 * k + 0.5) - fraction)
        return z * ufl.exp(-square) / (square + 0.5 - fraction)

    head = 1 - ufl.erf(ufl.min_value(value, start))
    return head * tail(ufl.max_value(value, start)) / tail(start)


def _choose(condition: Value, if_true: Value, if_false: Value) -> Value:
    if is_plain(condition):
        return if_true if condition else if_false
    return ufl.conditional(condition, if_true, if_false)


def _both(left: Value, right: Value) -> Value:
    if is_plain(right):
        left, right = right, left
    return (left and right) if is_plain(left) else ufl.And(left, right)


def _either(left: Value, right: Value) -> Value:
    if is_plain(right):
        left, right = right, left
    return (left or right) if is_plain(left) else ufl.Or(left, right)


COMPARISONS = {
    "<": Operation(operator.lt, ufl.lt, 2),
    "<=": Operation(operator.le, ufl.le, 2),
    ">": Operation(operator.gt, ufl.gt, 2),
    ">=": Operation(operator.ge, ufl.ge, 2),
    "==": Operation(operator.eq, ufl.eq, 2),
    "!=": Operation(operator.ne, ufl.ne, 2),
}
LOGIC = {
    "and": Operation(_both, _both, 2),
    "or": Operation(_either, _either, 2),
    "not": Operation(operator.not_, ufl.Not),
}
ARITHMETIC = {
    "+": Operation(operator.add, operator.add, 2),
    "-": Operation(operator.sub, operator.sub, 2),
    "*": Operation(operator.mul, operator.mul, 2),
    "/": Operation(_divide, _divide, 2),
    "^": Operation(_power, operator.pow, 2),
    "negative": Operation(operator.neg, operator.neg),
}
FUNCTIONS = {
    **{
        name: Operation(getattr(math, name), getattr(ufl, name))
        for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
    },
    "atan2": Operation(math.atan2, ufl.atan2, 2),
    "exp": Operation(math.exp, ufl.exp),
    "log": Operation(math.log, ufl.ln),
    "log10": Operation(math.log10, lambda a: ufl.ln(a) / math.log(10), depth=2),
    "sqrt": Operation(math.sqrt, ufl.sqrt),
    "abs": Operation(abs, _abs),
    "sign": Operation(lambda a: float((a > 0) - (a < 0)), ufl.sign, depth=3, copies=2),
    "erf": Operation(math.erf, ufl.erf),
    "erfc": Operation(math.erfc, _erfc, depth=24, copies=18),
    "min": Operation(min, ufl.min_value, 2),
    "max": Operation(max, ufl.max_value, 2),
    "gamma": Operation(math.gamma, None),
    "step": Operation(
        lambda a: float(a >= 0), lambda a: ufl.conditional(ufl.ge(a, 0), 1.0, 0.0), depth=2
    ),
    "if": Operation(_choose, _choose, 3),
}
OPERATIONS = COMPARISONS | LOGIC | ARITHMETIC | FUNCTIONS


def is_plain(value: Value) -> bool:
    """Tell a Python number or truth value from UFL."""
    return isinstance(value, int | float)


def apply(name: str, arguments: list[Value], operation: Operation | None = None) -> Value:
    """Apply an operation, in Python floats if no argument is UFL."""
    operation = operation or OPERATIONS[name]
    function = operation.on_numbers if all(map(is_plain, arguments)) else operation.on_ufl
    if function is None:
        raise without_ufl_form(name)
    try:
        result = function(*arguments)
        if isinstance(result, ufl.classes.ScalarValue | ufl.classes.Zero):
            result = float(result)  # UFL has simplified something like 0 * x
        if is_plain(result) and not math.isfinite(result):
            raise OverflowError
    except ZeroDivisionError:
        fault = "divides by zero"
    except OverflowError:
        fault = "is too large for a floating-point number"
    except ValueError:
        fault = "has no real value"
    else:
        return result
    shown = [f"{argument:g}" if is_plain(argument) else "(...)" for argument in arguments]
    if name in FUNCTIONS or name not in OPERATIONS:
        call = f"{name}({', '.join(shown)})"
    else:
        call = f" {name} ".join(f"({text})" if text[0] == "-" else text for text in shown)
    raise InputError(f"{call} {fault}. Check the numbers and parameters that go into it.")


def without_ufl_form(name: str) -> InputError:
    """The refusal of a function that only takes constants."""
    return InputError(
        f"{name} takes only numbers and parameters, not x, y, z, t or u. "
        f"Give it a constant, as in {name}(1.5)."
    )

"""UFL that depends on nothing but time, as Python functions."""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from dgfrac.space.symbolic.literals import Expr, Time

OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add, classes.Product: operator.mul, classes.Division: operator.truediv,
    classes.Power: math.pow, classes.Abs: abs, classes.MinValue: min, classes.MaxValue: max,
    classes.Sqrt: math.sqrt, classes.Exp: math.exp, classes.Ln: math.log, classes.Erf: math.erf,
    classes.Sin: math.sin, classes.Cos: math.cos, classes.Tan: math.tan,
    classes.Sinh: math.sinh, classes.Cosh: math.cosh, classes.Tanh: math.tanh,
    classes.Asin: math.asin, classes.Acos: math.acos, classes.Atan: math.atan,
    classes.Atan2: math.atan2, classes.Conj: float, classes.Real: float,
    classes.LT: operator.lt, classes.LE: operator.le, classes.GT: operator.gt,
    classes.GE: operator.ge, classes.EQ: operator.eq, classes.NE: operator.ne,
    classes.AndCondition: operator.and_, classes.OrCondition: operator.or_,
    classes.NotCondition: operator.not_, classes.Conditional: lambda c, a, b: a if c else b,
}  # fmt: skip

# Each of these switches where its first operand crosses its second, or zero.
_SWITCHES = (
    classes.LT | classes.LE | classes.GT | classes.GE
    | classes.Abs | classes.MinValue | classes.MaxValue
)  # fmt: skip


class TimeFunctions:
    """Evaluates scalar expressions of t, with other constants at their present values."""

    def __init__(self, expressions: Iterable[Expr]) -> None:
        self._values: list[Any] = [0.0]  # slot 0 is t
        self._program: list[tuple[int, Callable[..., Any], list[int]]] = []
        slots: dict[Expr, int] = {}
        self._results = []
        for expression in expressions:
            for node in unique_post_traversal(expression):
                if node not in slots:
                    slots[node] = self._add(node, [slots[o] for o in node.ufl_operands])
            self._results.append(slots[expression])

    def _add(self, node: Expr, operands: list[int]) -> int:
        if isinstance(node, Time):
            return 0
        if operands:
            self._program.append((len(self._values), OPERATIONS[type(node)], operands))
        self._values.append(0.0 if operands else float(node))
        return len(self._values) - 1

    def __call__(self, t: float) -> list[float]:
        values = self._values
        values[0] = t
        for slot, operation, operands in self._program:
            try:
                values[slot] = operation(*[values[i] for i in operands])
            except (ArithmeticError, ValueError):
                # As in compiled forms; the branch may well be one that is not taken.
                with np.errstate(all="ignore"):
                    values[slot] = _in_ieee(operation, [values[i] for i in operands])
        return [values[slot] for slot in self._results]


def _in_ieee(operation: Callable[..., Any], operands: list[float]) -> float:
    name = {"truediv": "divide"}.get(operation.__name__, operation.__name__)
    return float(getattr(np, name)(*operands))


def is_uniform(node: Expr) -> bool:
    """Whether `TimeFunctions` can evaluate the node, given that it can evaluate the operands."""
    if node._ufl_is_terminal_:
        return isinstance(node, classes.Constant | classes.RealValue | classes.Zero) and not (
            node.ufl_shape or node.ufl_free_indices
        )
    return type(node) in OPERATIONS


def switching_times(expressions: Iterable[Expr], end: float) -> list[float]:
    """The times before `end` at which a condition on t alone flips, or an `abs` has its kink."""
    found: set[float] = set()
    for node in dict.fromkeys(n for e in expressions for n in unique_post_traversal(e)):
        if isinstance(node, _SWITCHES):
            inside = list(unique_post_traversal(node))
            if all(map(is_uniform, inside)) and any(isinstance(n, Time) for n in inside):
                # Inner kinks come first, and reveal pulses narrower than the grid.
                grid = np.union1d(np.linspace(0, end, 1001), list(found))
                found.update(_crossings(TimeFunctions(node.ufl_operands), grid.tolist()))
    return sorted(time for time in found if 0 < time < end)


def _crossings(operands: TimeFunctions, grid: list[float]) -> Iterable[float]:
    def side(t: float) -> int:
        first, second, *_ = *operands(t), 0.0
        return (first > second) - (first < second)

    sides = [side(t) for t in grid]
    for i in np.flatnonzero(np.diff(sides)):
        before, after = grid[i], grid[i + 1]
        if not sides[i] or not sides[i + 1]:
            yield after if sides[i] else before
            continue
        while before < (middle := (before + after) / 2) < after:
            before, after = (middle, after) if side(middle) == sides[i] else (before, middle)
        yield after

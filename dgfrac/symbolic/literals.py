"""Numbers as `fem.Constant`s, so that a new value never means a new compilation."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import cpp, fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.utils.counted import Counted

from dgfrac.arrays import Array
from dgfrac.symbolic.symbols import Position, symbolic
from dgfrac.symbolic.walking import of_type

type Expr = Any  # UFL carries no type information


_COMMUTATIVE = classes.Sum, classes.Product
_ANY = -3  # In a hash it stands for any literal or free index, and is no type's code.


class Number(fem.Constant):
    """A scalar that dgfrac made, as opposed to a constant that the user may change."""

    def __init__(self, mesh: Mesh, value: float) -> None:
        # The parents' constructors spend most of their time on a choice of type and on a repr.
        Counted.__init__(self, None, classes.Constant)
        self._hash, self._ufl_shape = None, ()
        self._ufl_domain = mesh.ufl_domain() if isinstance(mesh, Mesh) else mesh
        self._cpp_object = cpp.fem.Constant_float64(np.array(value, dtype=np.float64))
        # UFL sorts operands by repr; unpadded, the order would flip between counts 99 and 100.
        self._repr = f"Number({self.count():018d})"


@symbolic
class Time(Number):
    """The variable t. Setting its value is collective.

    Attributes:
        followers: What is called with each new value, to keep data from Python up to date.
    """

    def __init__(self, mesh: Mesh, value: float) -> None:
        super().__init__(mesh, value)
        self.followers: list[Callable[[float], None]] = []
        self._value = self._cpp_object.value  # a view, which is slow to get

    @property
    def value(self) -> Any:
        return self._value

    @value.setter
    def value(self, t: float) -> None:
        self._value[...] = t
        for follow in self.followers:
            follow(float(t))


class Reading(Number):
    """A number that a Python function gives for each time. It jumps or kinks at `breaks`."""

    def __init__(
        self, t: Time, function: Callable[[float], float], breaks: Sequence[float]
    ) -> None:
        super().__init__(t.ufl_domain(), function(float(t.value)))
        self._function, self.breaks = function, breaks
        t.followers.append(self._follow)

    def at(self, times: Array) -> Array:
        return np.reshape([self._function(t) for t in times.ravel().tolist()], times.shape)

    def _follow(self, t: float) -> None:
        self.value = self._function(t)


class MovingField(fem.Function):
    """A function that one of `Time.followers` fills. It jumps or kinks in time at `breaks`."""

    breaks: Sequence[float] = ()


def holds_x(expression: Expr) -> bool:
    """Whether the expression is a formula in the coordinates."""
    return bool(of_type(expression, classes.SpatialCoordinate))


def is_fractional_power(node: Expr) -> bool:
    """Whether a lifted node is such a power. Whole exponents alone stay literal."""
    if not isinstance(node, classes.Power):
        return False
    return not isinstance(node.ufl_operands[1], classes.RealValue)


def lift_literals(expression: Expr, mesh: Mesh) -> Expr:
    """Replace each literal by a `Number`, in an order that does not depend on the values."""
    return _Lifter(mesh).lift(expression)


class _Lifter:
    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._lifted: dict[int, Expr] = {}
        self._outlines: dict[int, int] = {}

    def lift(self, node: Expr) -> Expr:
        if isinstance(node, classes.RealValue):
            return Number(self._mesh, float(node))
        if isinstance(node, Position):
            return classes.SpatialCoordinate(*node.ufl_domains())
        if node._ufl_is_terminal_:
            return node
        if id(node) not in self._lifted:
            operands = list(node.ufl_operands)
            for i in self._visiting_order(node):
                if not _must_stay_literal(node, i):
                    operands[i] = self.lift(operands[i])
            self._lifted[id(node)] = node._ufl_expr_reconstruct_(*operands)
        return self._lifted[id(node)]

    def _visiting_order(self, node: Expr) -> Sequence[int]:
        operands = node.ufl_operands
        if isinstance(node, _COMMUTATIVE):  # UFL has sorted these two by value.
            return (1, 0) if self._outline(operands[1]) < self._outline(operands[0]) else (0, 1)
        return range(len(operands))

    def _outline(self, node: Expr) -> int:
        """A hash of the node's shape, blind to literals. It hashes integers, so ranks agree."""
        if id(node) not in self._outlines:
            if isinstance(node, classes.MultiIndex):
                details = [int(i) if isinstance(i, classes.FixedIndex) else _ANY for i in node]
            else:
                details = [self._outline(node.ufl_operands[i]) for i in self._visiting_order(node)]
            kind = _ANY if isinstance(node, classes.RealValue) else node._ufl_typecode_
            self._outlines[id(node)] = hash((kind, *details))
        return self._outlines[id(node)]


def _must_stay_literal(node: Expr, position: int) -> bool:
    operand = node.ufl_operands[position]
    if isinstance(node, classes.Power) and position == 1:
        return isinstance(operand, classes.RealValue) and float(operand).is_integer()
    return isinstance(node, classes.BesselFunction) and position == 0

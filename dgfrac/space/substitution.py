"""Expressions in u, looked at in other states of u."""

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_pre_traversal

from dgfrac.symbolic.literals import Expr
from dgfrac.symbolic.walking import nodes_of


def holds(expression: Expr, u: fem.Function) -> bool:
    """Whether this very field occurs in the expression."""
    return id(u) in map(id, nodes_of(expression))


def slope(expression: Expr, u: fem.Function | classes.Variable) -> Expr:
    """The derivative with respect to the value of u, at a fixed gradient."""
    return expand_derivatives(ufl.diff(expression, u))


def at_value(expression: Expr, u: fem.Function, value: Expr) -> Expr:
    """The expression with `value` for the value of u. The gradient of u stays as it is."""
    if value is u or not holds(expression, u):
        return expression
    expression = expand_derivatives(expression)
    gradients = {n: n for n in unique_pre_traversal(expression) if isinstance(n, classes.Grad)}
    return ufl.replace(expression, {**gradients, u: value})


def with_branches_apart(expression: Expr, u: fem.Function) -> Expr:
    """Write `a if c else b` as a sum of two conditionals, wherever both branches hold u.

    FFCx cannot factorise a Jacobian in which the two branches hold different entries of u.
    """

    def apart(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, classes.Conditional) and all(holds(each, u) for each in operands[1:]):
            condition, true, false = operands
            if_true = ufl.conditional(condition, true, 0 * true)
            return if_true + ufl.conditional(condition, 0 * false, false)
        return MultiFunction.reuse_if_untouched(None, node, *operands)

    return map_expr_dag(apart, expression, compress=False)


def on_side_at_value(expression: Expr, side: str, u: fem.Function, value: Expr) -> Expr:
    """The expression on one side of an interior facet, at a value that may draw on both sides."""
    expression = expand_derivatives(expression)
    sided = classes.Grad | classes.Coefficient | classes.GeometricQuantity
    restricted = {n: n(side) for n in unique_pre_traversal(expression) if isinstance(n, sided)}
    return ufl.replace(expression, {**restricted, u: value})

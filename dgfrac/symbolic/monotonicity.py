"""Reading from a formula whether it rises or falls with u."""

import math

import numpy as np
from ufl import classes

from dgfrac.symbolic.literals import Expr, Number
from dgfrac.symbolic.separation import Separator, Uses

_RISING = classes.Exp | classes.Sinh | classes.Tanh | classes.Atan | classes.Erf


def direction(node: Expr, u: Expr, separator: Separator) -> float:
    """1 if the node never falls as u rises, −1 if it never rises, 0 if it is free of u, else NaN.

    NaN is also the answer wherever these few rules cannot tell.
    """
    if Uses.UNKNOWN not in separator.uses(node):
        return 0.0
    if node is u:
        return 1.0
    if isinstance(node, _RISING) or _is_odd_power(node):
        return direction(node.ufl_operands[0], u, separator)
    if not isinstance(node, classes.Sum | classes.Product | classes.Division):
        return math.nan
    left, right = node.ufl_operands
    first, second = direction(left, u, separator), direction(right, u, separator)
    if isinstance(node, classes.Sum):
        return first or second if first * second >= 0 else math.nan
    if second == 0:
        return first * _sign(right)
    is_scaled = first == 0 and isinstance(node, classes.Product)
    return second * _sign(left) if is_scaled else math.nan


def _sign(node: Expr) -> float:
    """That of a factor which is free of u, or NaN. The user's own constants may change."""
    if type(node) is Number:
        return float(np.copysign(1.0, node.value))
    if isinstance(node, classes.Product | classes.Division):
        return math.prod(map(_sign, node.ufl_operands))
    return 1.0 if isinstance(node, classes.Exp) else math.nan


def _is_odd_power(node: Expr) -> bool:
    if not (
        isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue)
    ):
        return False
    exponent = float(node.ufl_operands[1])
    return exponent > 0 and exponent % 2 == 1

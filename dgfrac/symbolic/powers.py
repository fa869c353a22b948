"""Whole powers as products. C's `pow` takes half of the time of assembling u³."""

import math

import ufl
from ufl import classes
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

from dgfrac.symbolic.literals import Expr

_SMALL = range(3, 9)  # The compiler multiplies out squares by itself.


def without_small_powers(form: ufl.Form) -> ufl.Form:
    return map_integrand_dags(_MultiplyOut(), form)


class _MultiplyOut(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def power(self, node: Expr, base: Expr, exponent: Expr) -> Expr:
        if isinstance(exponent, classes.RealValue) and float(exponent) in _SMALL:
            return math.prod([base] * int(exponent))
        return self.expr(node, base, exponent)

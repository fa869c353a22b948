"""The terms of an equation, with an exact solution in place of u."""

from collections.abc import Mapping

import numpy as np
import ufl

from dgfrac.errors import InputError
from dgfrac.model.coefficients import (
    Coefficient,
    call_by_name,
    checked,
    is_function,
    is_zero,
    parameter_names,
)
from dgfrac.model.problem import Problem
from dgfrac.symbolic.literals import Expr


class ExactTerms:
    """A problem's terms at its exact solution u, and at those of the other `fields`."""

    def __init__(
        self, problem: Problem, exact: Coefficient, fields: Mapping[str, Coefficient]
    ) -> None:
        self.problem, self._exact = problem, checked("exact", exact, ("x", "t"))
        self._fields = fields

    def u(self, x: Expr, t: Expr) -> Expr:
        u = _evaluated("exact", self._exact, {"x": x, "t": t})
        if u.ufl_shape:
            raise InputError(f"exact must be a scalar, but has the shape {u.ufl_shape}.")
        return u

    def influx(self, x: Expr, t: Expr) -> Expr:
        """κ∇u·n."""
        return outward(self.diffusive(x, t), x)

    def diffusive(self, x: Expr, t: Expr) -> Expr:
        """κ∇u."""
        u = self.u(x, t)
        if not ufl.domain.extract_domains(u):
            return ufl.zero(len(x))  # UFL cannot tell the dimension from a plain number
        return self.at_exact("diffusion", self.problem.diffusion, x, t) * ufl.grad(u)

    def advective(self, x: Expr, t: Expr) -> Expr:
        return self.vector("velocity", x, t) * self.u(x, t) + self.vector("advection", x, t)

    def vector(self, name: str, x: Expr, t: Expr) -> Expr:
        value = getattr(self.problem, name)
        if is_zero(value):
            return ufl.zero(len(x))
        vector = self.at_exact(name, value, x, t)
        return vector if vector.ufl_shape else ufl.as_vector([vector] * len(x))

    def at_exact(self, name: str, value: Coefficient, x: Expr, t: Expr) -> Expr:
        place = {"x": x, "t": t}
        fields = {field: _evaluated("exact", each, place) for field, each in self._fields.items()}
        return _evaluated(name, value, {**place, "u": self.u(x, t), **fields})


def _evaluated(name: str, value: Coefficient, variables: Mapping[str, Expr]) -> Expr:
    if is_function(value):
        if unknown := [each for each in parameter_names(name, value) if each not in variables]:
            raise InputError(
                f"{name} has a parameter {unknown[0]!r}, but may only have {', '.join(variables)}."
            )
        value = call_by_name(name, value, variables)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)


def outward(vector: Expr, x: Expr) -> Expr:
    return ufl.dot(vector, ufl.FacetNormal(ufl.domain.extract_unique_domain(x)))

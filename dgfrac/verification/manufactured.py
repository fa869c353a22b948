"""Problems whose exact solution is known, because their data is derived from it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from dgfrac.errors import InputError
from dgfrac.model.boundary import Condition, Dirichlet, Inflow, Neumann, Robin
from dgfrac.model.coefficients import Coefficient, call_by_name, checked, is_function, is_zero
from dgfrac.model.problem import REST, Problem
from dgfrac.symbolic.literals import Expr
from dgfrac.verification.powers import as_powers, derivative_of_power


def manufacture(problem: Problem, exact: Coefficient) -> Problem:
    """Return the problem with the source, initial and boundary data that make `exact` solve it.

    The derivative, diffusion, velocity and reaction stay, and so do the kind of each boundary
    condition and Robin's h. Whatever other data `problem` has is replaced, and the parts that a
    mapping leaves out get the flux of `exact`.

    Args:
        problem: The equation. Its coefficients may depend on x, t and u, but not be mappings.
        exact: A function of x and t that gives a sum of powers of t times UFL in x, such as
            `lambda x, t: (1 + t**0.5) * ufl.sin(x[0])`. Products of such sums are expanded.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"manufacture takes a Problem and then exact, not {problem!r} first.")
    data = _Data(problem, checked("exact", exact, ("x", "t")))
    boundary: Any
    if isinstance(problem.boundary, Mapping):
        kinds = {REST: Neumann(), **problem.boundary}
        boundary = {part: data.condition(kind) for part, kind in kinds.items()}
    else:
        boundary = data.condition(problem.boundary)
    return dataclasses.replace(problem, source=data.source, initial=data.initial, boundary=boundary)


class _Data:
    """What follows from the exact solution u. The methods of x and t serve as coefficients."""

    def __init__(self, problem: Problem, exact: Coefficient) -> None:
        self._problem, self._exact = problem, exact
        _refuse_regions("exact", exact)
        for name in ("diffusion", "velocity", "reaction"):
            _refuse_regions(name, getattr(problem, name))

    def u(self, x: Expr, t: Expr) -> Expr:
        u = _evaluated("exact", self._exact, {"x": x, "t": t})
        if u.ufl_shape:
            raise InputError(f"exact must be a scalar, but has the shape {u.ufl_shape}.")
        return u

    def initial(self, x: Expr, t: Expr) -> Expr:
        return as_powers(self.u(x, t), t).get(0.0, 0.0)

    def source(self, x: Expr, t: Expr) -> Expr:
        u = self.u(x, t)
        rate = sum(
            derivative_of_power(self._problem.derivative, power, t) * profile
            for power, profile in as_powers(u, t).items()
            if power > 0
        )
        flux = self._velocity(x, t) * u - self._diffusive(x, t)
        return rate + ufl.div(flux) + self._at_exact("reaction", self._problem.reaction, x, t)

    def condition(self, kind: Condition) -> Condition:
        match kind:
            case Dirichlet():
                return Dirichlet(self.u)
            case Neumann():
                return Neumann(self._influx)
            case Robin(h=h):
                _refuse_regions("Robin's h", h)
                if is_zero(h):
                    raise InputError("No g makes Robin(0, g) carry a flux. Use Neumann() there.")
                return Robin(
                    h,
                    lambda x, t: (
                        self.u(x, t) + self._influx(x, t) / self._at_exact("Robin's h", h, x, t)
                    ),
                )
            case Inflow():
                if is_zero(self._problem.velocity):
                    raise InputError("Inflow needs a velocity. Give one, or use Neumann() there.")
                return Inflow(
                    lambda x, t: (
                        self.u(x, t) - self._influx(x, t) / _outward(self._velocity(x, t), x)
                    )
                )
        raise InputError(
            f"The data of {type(kind).__name__} cannot be derived. Use Dirichlet, Neumann, Robin "
            "or Inflow."
        )

    def _influx(self, x: Expr, t: Expr) -> Expr:
        """κ∇u·n."""
        return _outward(self._diffusive(x, t), x)

    def _diffusive(self, x: Expr, t: Expr) -> Expr:
        """κ∇u."""
        u = self.u(x, t)
        if not ufl.domain.extract_domains(u):
            return ufl.zero(len(x))  # UFL cannot tell the dimension from a plain number
        return self._at_exact("diffusion", self._problem.diffusion, x, t) * ufl.grad(u)

    def _velocity(self, x: Expr, t: Expr) -> Expr:
        if is_zero(self._problem.velocity):
            return ufl.zero(len(x))
        velocity = self._at_exact("velocity", self._problem.velocity, x, t)
        return velocity if velocity.ufl_shape else ufl.as_vector([velocity] * len(x))

    def _at_exact(self, name: str, value: Coefficient, x: Expr, t: Expr) -> Expr:
        return _evaluated(name, value, {"x": x, "t": t, "u": self.u(x, t)})


def _evaluated(name: str, value: Coefficient, variables: Mapping[str, Expr]) -> Expr:
    if is_function(value):
        value = call_by_name(name, value, variables)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)


def _outward(vector: Expr, x: Expr) -> Expr:
    return ufl.dot(vector, ufl.FacetNormal(ufl.domain.extract_unique_domain(x)))


def _refuse_regions(name: str, value: Coefficient) -> None:
    if isinstance(value, Mapping):
        raise InputError(
            f"manufacture cannot take {name} by region. Write it with ufl.conditional on x, and "
            "choose an exact solution whose value and flux are continuous between the regions."
        )

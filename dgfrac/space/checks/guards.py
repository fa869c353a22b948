"""Finding coefficients that are negative where they must not be, or are singular."""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from ufl import as_ufl, classes, conditional
from ufl.corealg.traversal import unique_pre_traversal

from dgfrac.arrays import Array, Indices
from dgfrac.errors import InputError, StepFailure
from dgfrac.space.checks.setup import Doubts
from dgfrac.space.sampling import Samples
from dgfrac.space.weak_form import WeakForm
from dgfrac.symbolic.literals import Expr
from dgfrac.symbolic.separation import Uses
from dgfrac.symbolic.time_functions import TimeFunctions

_ROUNDING = 1e-12  # of the largest value


class Range:
    """The least and greatest value, or eigenvalue, of an expression in cells or on facets."""

    def __init__(self, weak: WeakForm, expression: Expr, facets: Indices | None = None) -> None:
        self._comm, self._samples = weak.mesh.comm, None
        self._expression = as_ufl(0.0) if isinstance(expression, classes.Zero) else expression
        if Uses.SPACE in weak.separator.uses(self._expression):
            self._samples = Samples(weak.mesh, expression, weak.quadrature_degree, facets)

    def __call__(self, t: float) -> tuple[float, float]:
        """Both are NaN if any value is not finite. Collective; the forms must be at time t."""
        if self._samples is None:
            return _extremes(np.array(TimeFunctions([self._expression])(t)))
        extremes = [(np.inf, -np.inf), *(_extremes(values) for _, values in self._samples)]
        bounds = np.nan_to_num(
            np.array(extremes) * [-1, 1], nan=np.inf, neginf=-np.inf, posinf=np.inf
        ).max(axis=0)
        self._comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
        return (np.nan, np.nan) if bounds[0] == np.inf else (-bounds[0], bounds[1])


def _extremes(values: Array) -> tuple[float, float]:
    return (values.min(), values.max()) if np.isfinite(values).all() else (np.nan, np.nan)


class SignGuard:
    """Refuses a coefficient that is negative somewhere, at as little cost as its form allows."""

    def __init__(self, weak: WeakForm, name: str, facets: Indices | None = None) -> None:
        self._name, self._t = name, weak.t
        self._factor, profile = weak.separator.factorize(weak.binder.bound[name])
        self._range = Range(weak, profile, facets)
        self.uses_u = weak.uses_u(profile)
        self._moving = self.uses_u or Uses.TIME in weak.separator.uses(profile)
        self.steady = not self._moving and isinstance(self._factor, int)
        self.forget()

    def forget(self) -> None:
        """Look again next time, because constants or functions have changed."""
        self._factor_at = TimeFunctions([as_ufl(self._factor)])
        self._known: tuple[float, float] | None = None

    def check(self, t: float) -> None:
        if self._known is None or self._moving:
            self._t.value = t
            self._known = self._range(t)
        (factor,) = self._factor_at(t)
        least, greatest = sorted(factor * bound for bound in self._known)
        if least >= -_ROUNDING * abs(greatest) and greatest < np.inf:
            return
        fault = f"negative ({least:.3g})" if least < 0 else "not finite (NaN or infinite)"
        message = f"{self._name} is {fault} somewhere at t = {t:.6g}"
        if self.uses_u:
            raise StepFailure(f"{message}; where u may undershoot, write ufl.max_value(u, 0) for u")
        raise InputError(f"{message}. It must be finite and 0 or more everywhere.")


class PoleGuard:
    """Refuses a step on which a divisor changes sign: Newton has then found a false root."""

    uses_u, steady = True, False

    def __init__(self, weak: WeakForm, name: str, divisor: Expr) -> None:
        self._name, self._range = name, Range(weak, divisor, _facets_of(weak, name))
        self._seen = self._range(0.0)

    def forget(self) -> None:
        """The sign stays what it was."""

    def check(self, t: float) -> None:
        least, greatest = self._range(t)
        seen = np.fmin(least, self._seen[0]), np.fmax(greatest, self._seen[1])
        if seen[0] < 0 < seen[1]:
            raise StepFailure(
                f"u has passed a pole of {self._name}; in a rate such as u/(K + u), write "
                "K + abs(u)"
            )
        self._seen = seen


def _divisors(weak: WeakForm, node: Expr) -> Iterator[Expr]:
    """Those that depend on u, each as 0 wherever a condition leaves it unused."""
    if not weak.uses_u(node):
        return
    if isinstance(node, classes.Conditional):
        condition, true, false = node.ufl_operands
        yield from (conditional(condition, each, 0) for each in _divisors(weak, true))
        yield from (conditional(condition, 0, each) for each in _divisors(weak, false))
        return
    if isinstance(node, classes.Division) and weak.uses_u(node.ufl_operands[1]):
        yield node.ufl_operands[1]
    for operand in node.ufl_operands:
        yield from _divisors(weak, operand)


def guards(weak: WeakForm) -> list[SignGuard | PoleGuard | Doubts]:
    """What to check before each step, or after it where `uses_u` is set. u must be at t = 0."""
    signs = [SignGuard(weak, "diffusion")]
    for part in weak.parts:
        for field, name in zip(part.condition.data, part.data, strict=True):
            if field in part.condition.nonnegative:
                signs.append(SignGuard(weak, name, part.facets))
    poles = [
        PoleGuard(weak, name, divisor)
        for name, expression in weak.binder.bound.items()
        for divisor in dict.fromkeys(_divisors(weak, expression))
    ]
    return [*signs, *poles, Doubts(weak)]


def root_of_u(weak: WeakForm) -> str | None:
    """The first coefficient with a root, logarithm or fractional power of something in u."""
    for name, expression in weak.binder.bound.items():
        for node in unique_pre_traversal(expression):
            # Whole exponents are the only ones that stay literal.
            fractional = isinstance(node, classes.Power) and not isinstance(
                node.ufl_operands[1], classes.RealValue
            )
            singular = fractional or isinstance(node, classes.Sqrt | classes.Ln)
            if singular and weak.uses_u(node.ufl_operands[0]):
                return name
    return None


def first_not_finite(weak: WeakForm, t: float, names: list[str]) -> str | None:
    """The first of these coefficients that is NaN or infinite somewhere at time t."""
    weak.t.value = t
    for name in names:
        if np.isnan(Range(weak, weak.binder.bound[name], _facets_of(weak, name))(t)[0]):
            return name
    return None


def _facets_of(weak: WeakForm, name: str) -> Indices | None:
    return next((part.facets for part in weak.parts if name in part.data), None)

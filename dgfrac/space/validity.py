"""Finding coefficients that are negative where they must not be, or are not finite."""

import basix
import numpy as np
from dolfinx import fem
from mpi4py import MPI
from ufl import as_ufl

from dgfrac.arrays import Array, Indices
from dgfrac.errors import InputError, StepFailure
from dgfrac.space.boundary_parts import facet_sides
from dgfrac.space.symbolic.literals import Expr
from dgfrac.space.symbolic.separation import Uses
from dgfrac.space.symbolic.time_functions import TimeFunctions
from dgfrac.space.weak_form import WeakForm

_ROUNDING = 1e-12  # of the largest value
_CELLS_AT_ONCE = 20_000


class Range:
    """The least and greatest value, or eigenvalue, of an expression in cells or on facets."""

    def __init__(self, weak: WeakForm, expression: Expr, facets: Indices | None = None) -> None:
        self._mesh, self._expression, self._compiled = weak.mesh, expression, None
        if Uses.SPACE not in weak.separator.uses(expression):
            return
        topology, cell = weak.mesh.topology, weak.mesh.basix_cell()
        self._entities = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
        if facets is not None:
            self._entities = facet_sides(weak.mesh, facets)
            cell = basix.cell.sub_entity_type(cell, topology.dim - 1, 0)
        points = np.zeros((1, 0))
        if cell != basix.CellType.point:
            inner, _ = basix.make_quadrature(cell, weak.quadrature_degree)
            corners = basix.geometry(cell)
            points = np.vstack([inner, corners + 1e-6 * (corners.mean(axis=0) - corners)])
        self._compiled = fem.Expression(expression, points, comm=weak.mesh.comm)

    def __call__(self, t: float) -> tuple[float, float]:
        """Both are NaN if any value is not finite. Collective; the forms must be at time t."""
        if self._compiled is None:
            return _extremes(np.array(TimeFunctions([self._expression])(t)))
        extremes = [(np.inf, -np.inf)]
        for first in range(0, len(self._entities), _CELLS_AT_ONCE):
            values = self._compiled.eval(self._mesh, self._entities[first : first + _CELLS_AT_ONCE])
            if values.ndim == 4 and np.isfinite(values).all():
                values = np.linalg.eigvalsh(values + values.swapaxes(2, 3)) / 2
            extremes.append(_extremes(values))
        bounds = np.nan_to_num(
            np.array(extremes) * [-1, 1], nan=np.inf, neginf=-np.inf, posinf=np.inf
        ).max(axis=0)
        self._mesh.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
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


def sign_guards(weak: WeakForm) -> list[SignGuard]:
    guards = [SignGuard(weak, "diffusion")]
    for part in weak.parts:
        for field, name in zip(part.condition.data, part.data, strict=True):
            if field in part.condition.nonnegative:
                guards.append(SignGuard(weak, name, part.facets))
    return guards


def first_not_finite(weak: WeakForm, t: float, names: list[str]) -> str | None:
    """The first of these coefficients that is NaN or infinite somewhere at time t."""
    weak.t.value = t
    facets = {name: part.facets for part in weak.parts for name in part.data}
    for name in names:
        if np.isnan(Range(weak, weak.binder.bound[name], facets.get(name))(t)[0]):
            return name
    return None

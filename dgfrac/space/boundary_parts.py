"""The facets that each boundary condition covers."""

from collections.abc import Sequence
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, meshtags

from dgfrac.arrays import Array, Indices
from dgfrac.model.boundary import Condition, Neumann
from dgfrac.model.problem import Problem
from dgfrac.space.coefficients import Binder
from dgfrac.space.domain import Domain
from dgfrac.space.symbolic.literals import Expr


class BoundaryPart(NamedTuple):
    condition: Condition
    facets: Indices
    data: dict[str, Expr]
    """The condition's fields as UFL, by the name that messages use."""


def boundary_parts(problem: Problem, domain: Domain, binder: Binder) -> list[BoundaryPart]:
    """One part for each condition, and a last one for the facets that they leave out."""
    conditions = problem.conditions
    selections = domain.disjoint_facets(list(conditions))
    parts = []
    for number, (selector, condition) in enumerate(conditions.items(), start=1):
        where = f"part {number}" if callable(selector) else repr(selector)
        names = [
            f"{type(condition).__name__}'s {field}" + ("" if selector is None else f" on {where}")
            for field in condition.data
        ]
        values = zip(names, condition.data.values(), strict=True)
        data = {name: binder.scalar(name, value) for name, value in values}
        parts.append(BoundaryPart(condition, selections[number - 1], data))
    rest = np.setdiff1d(domain.facets(None), _joined(selections))
    return [*parts, BoundaryPart(Neumann(0.0), rest, {"q": ufl.zero()})]


def boundary_measure(mesh: Mesh, selections: Sequence[Indices], degree: int) -> ufl.Measure:
    """A measure in which `ds(i)` covers the facets `selections[i]`."""
    facets = _joined(selections)
    numbers = np.repeat(np.arange(len(selections), dtype=np.int32), [len(s) for s in selections])
    order = np.argsort(facets)
    tags = meshtags(mesh, mesh.topology.dim - 1, facets[order], numbers[order])
    return ufl.Measure("ds", mesh, subdomain_data=tags, metadata={"quadrature_degree": degree})


def facet_counts(space: fem.FunctionSpace, selections: Sequence[Indices]) -> Array:
    """For each owned unknown, how many of these exterior facets of its own cell it lies on."""
    counts = np.zeros(space.dofmap.index_map.size_local)
    if not selections:
        return counts
    cells, sides = facet_sides(space.mesh, _joined(selections)).T
    # A DG element has the nodes of the continuous one, which knows the facets that they lie on.
    element = space.element.basix_element
    continuous = basix.create_element(
        element.family, element.cell_type, element.degree, element.lagrange_variant
    )
    on_side = np.array(continuous.entity_closure_dofs[space.mesh.topology.dim - 1])
    np.add.at(counts, space.dofmap.list[cells[:, None], on_side[sides]], 1.0)
    return counts


def facet_sides(mesh: Mesh, facets: Indices) -> Indices:
    """For each exterior facet, its cell and its number within that cell."""
    dim, kind = mesh.topology.dim, fem.IntegralType.exterior_facet
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)
    return np.reshape(fem.compute_integration_domains(kind, mesh.topology, facets), (-1, 2))


def _joined(selections: Sequence[Indices]) -> Indices:
    return np.concatenate([np.empty(0, dtype=np.int32), *selections])

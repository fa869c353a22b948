"""The facets that each boundary condition covers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, meshtags

from dgfrac.arrays import Array, Indices
from dgfrac.mesh.domain import Domain
from dgfrac.model.boundary import Condition, Neumann
from dgfrac.model.problem import REST, Problem
from dgfrac.space.binding import Binder
from dgfrac.symbolic.literals import Expr


class BoundaryPart(NamedTuple):
    condition: Condition
    facets: Indices
    data: dict[str, Expr]
    """The condition's fields as UFL, by the name that messages use."""
    label: str


def boundary_parts(problem: Problem, domain: Domain, binder: Binder) -> list[BoundaryPart]:
    """One part for each condition, and a last one for the facets that they leave out."""
    conditions = dict(problem.conditions)
    conditions[REST] = conditions.pop(REST, Neumann(0.0))
    selections = domain.disjoint_facets(list(conditions)[:-1])
    selections.append(np.setdiff1d(domain.facets(None), _joined(selections)))
    parts = []
    for number, (selector, condition) in enumerate(conditions.items()):
        label = _label(selector, number + 1)
        where = "" if selector is None else f" on {label}"
        names = [f"{type(condition).__name__}'s {field}{where}" for field in condition.data]
        values = zip(names, condition.data.values(), strict=True)
        data = {name: binder.scalar(name, value, on_boundary=True) for name, value in values}
        parts.append(BoundaryPart(condition, selections[number], data, label))
    return parts


def _label(selector: Any, number: int) -> str:
    if selector is None:
        return "the boundary"
    if selector is REST:
        return "the parts that `boundary` leaves out"
    return f"part {number}" if callable(selector) else repr(selector)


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

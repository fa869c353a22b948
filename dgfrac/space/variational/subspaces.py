"""The fields in any DOLFINx space, and what can be reported of them."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dgfrac.arrays import Array, Indices
from dgfrac.errors import InputError
from dgfrac.mesh.domain import Domain
from dgfrac.mesh.resources import new_function, shared_space
from dgfrac.space.assembly.compiling import compiled
from dgfrac.space.formulations.field import Field


def field_of(
    name: str, u: fem.Function, dofs: Indices | slice, domain: Callable[[], Domain]
) -> Field:
    """A mixed space has parts. A vector space is one field, whose components are made on demand."""
    space = u.function_space

    def subspaces() -> dict[Any, Field]:
        fields = {}
        for number in range(space.num_sub_spaces):
            collapsed, places = _collapsed(space, number)
            within = places if isinstance(dofs, slice) else dofs[places]
            fields[number] = field_of(f"{name}_{number}", new_function(collapsed), within, domain)
        return fields

    if space.ufl_element().is_mixed:
        return Field(name, u, dofs, Integrals(u, domain), parts=subspaces())
    return Field(name, u, dofs, Integrals(u, domain), components=cache(subspaces))


def _collapsed(space: fem.FunctionSpace, number: int) -> tuple[fem.FunctionSpace, Indices]:
    """A subspace and its unknowns. It is kept on the space, since each takes a communicator."""
    known = vars(space).setdefault("_dgfrac_subspaces", {})
    if number not in known:
        collapsed, (places,) = space.sub(number).collapse()
        known[number] = collapsed, np.array(places)
    return known[number]


class Integrals:
    """The `Quantities` of a field about which nothing is known but its space. Collective."""

    needs_rate = False

    def __init__(self, u: fem.Function, domain: Callable[[], Domain]) -> None:
        self._like, self._domain = u, domain

    def total(self, values: Array, region: Any) -> Any:
        """The integral over a region, or for None over the domain. It has the field's shape."""
        u, form = self._by_cell
        u.x.array[:] = values
        mesh, cells = u.function_space.mesh, form.function_spaces[0].dofmaps[0].map()[:, 0]
        owned = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
        if region is not None:
            owned = np.intersect1d(owned, self._domain().cells(region))
        amounts = fem.assemble_vector(form).array.reshape(-1, *u.ufl_shape)
        total = mesh.comm.allreduce(amounts[cells[owned]].sum(axis=0))
        return total if u.ufl_shape else float(total)

    def stored(self, region: Any) -> float:
        raise _only_of_a_problem("stored amount")

    def flux(self, rate: Array | None, boundary: Any) -> float:
        raise _only_of_a_problem("flux")

    @cached_property
    def _by_cell(self) -> tuple[fem.Function, fem.Form]:
        u = self._like.copy()
        constants = shared_space(u.function_space.mesh, ("DG", 0, u.ufl_shape or None))
        return u, compiled(ufl.inner(u, ufl.TestFunction(constants)) * ufl.dx)


def _only_of_a_problem(what: str) -> InputError:
    return InputError(
        f"A Variational problem does not say what its {what} is. Write it as a form in level.u, "
        "and assemble that with fem.assemble_scalar."
    )

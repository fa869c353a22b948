"""What users report: the total amount, and the flux through a boundary."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from dgfrac.arrays import Array
from dgfrac.space.assembly.compiling import compiled
from dgfrac.space.assembly.workspace import set_owned
from dgfrac.space.boundary_parts import boundary_measure, facet_counts
from dgfrac.space.weak_form import WeakForm, total_form


class Quantities:
    """Integrals of a solution given by its values. Collective; forms compile on first use."""

    def __init__(self, weak: WeakForm) -> None:
        self.weak, self._comm = weak, weak.mesh.comm
        self._size = weak.space.dofmap.index_map.size_local
        self._amounts: dict[Any, Array] = {}
        self._fluxes: dict[Any, tuple[fem.Form | None, Array]] = {}
        self._strong = [part.facets for part in weak.parts if weak.is_strong(part)]
        self._imbalance: list[tuple[fem.Form, fem.Function]] = []  # shared with frozen copies
        self._inputs: list[Array] = []

    def frozen(self) -> "Quantities":
        """A copy that goes on seeing the user's constants and functions as they are now."""
        values = self.weak.binder.input_values()
        if not values:
            return self
        if not self._inputs or not all(map(np.array_equal, values, self._inputs)):
            self._inputs = [array.copy() for array in values]
        return copy.copy(self)

    @property
    def needs_derivative(self) -> bool:
        """Whether `flux` needs D u, as it does through strong boundary values."""
        return bool(self._strong)

    def total(self, values: Array, region: Any) -> float:
        """The integral of u over a region, or for None over the domain."""
        if region not in self._amounts:
            weak = self.weak
            inside = np.zeros(weak.u.x.array.size)
            inside[weak.space.dofmap.list[weak.domain.cells(region)]] = 1.0
            shapes = fem.assemble_vector(compiled(weak.w * weak.dx)).array
            self._amounts[region] = (inside * shapes)[: self._size]
        return float(self._comm.allreduce(self._amounts[region] @ values[: self._size]))

    def flux(self, t: float, values: Array, derivative: Array | None, boundary: Any) -> float:
        """The numerical flux (vu − κ∇u)·n out through a boundary, or for None through all of it."""
        if boundary not in self._fluxes:
            self._fluxes[boundary] = self._prepare_flux(boundary)
        form, shares = self._fluxes[boundary]
        self.weak.t.value = t
        set_owned(self.weak.u, values)
        with self._inputs_restored():
            flux = 0.0 if form is None else float(fem.assemble_scalar(form).real)
            if derivative is not None:
                # What strong values take out is what their rows of the equation fail to balance.
                flux -= float(shares[shares > 0] @ self._imbalance_rows(derivative)[shares > 0])
        return float(self._comm.allreduce(flux))

    @contextmanager
    def _inputs_restored(self) -> Iterator[None]:
        if not self._inputs:
            yield
            return
        present = [array.copy() for array in self.weak.binder.input_values()]
        self._set_inputs(self._inputs)
        try:
            yield
        finally:
            self._set_inputs(present)

    def _set_inputs(self, values: list[Array]) -> None:
        for array, value in zip(self.weak.binder.input_values(), values, strict=True):
            array[...] = value
        self.weak.refresh()

    def _prepare_flux(self, boundary: Any) -> tuple[fem.Form | None, Array]:
        weak, chosen = self.weak, self.weak.domain.facets(boundary)
        selections = [np.intersect1d(part.facets, chosen) for part in weak.parts]
        ds = boundary_measure(weak.mesh, selections, weak.quadrature_degree)
        form = total_form([(weak.outflux(part), ds(i)) for i, part in enumerate(weak.parts)])
        here = facet_counts(weak.space, [np.intersect1d(f, chosen) for f in self._strong])
        shares = here / np.maximum(facet_counts(weak.space, self._strong), 1.0)
        return (None if form.empty() else compiled(form)), shares

    def _imbalance_rows(self, derivative: Array) -> Array:
        weak = self.weak
        if not self._imbalance:
            rate = fem.Function(weak.space)
            integrals = (rate * weak.w * weak.dx).integrals() + weak.residual().integrals()
            self._imbalance.append((compiled(ufl.Form(list(integrals))), rate))
        form, rate = self._imbalance[0]
        set_owned(rate, derivative)
        rows = fem.assemble_vector(form)
        rows.scatter_reverse(la.InsertMode.add)
        return rows.array[: self._size]

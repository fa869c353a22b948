"""Any function as values at Lagrange nodes, which probes and pictures can read."""

import basix
import numpy as np
from dolfinx import fem

from dgfrac.arrays import Array
from dgfrac.errors import InputError
from dgfrac.mesh.resources import new_function, shared_space
from dgfrac.space.assembly.compiling import compiled_expression
from dgfrac.space.formulations.field import Field


class NodalView:
    """Collective.

    Attributes:
        space: The field's own space if it has such nodes, or else a DG space that holds it.
    """

    def __init__(self, field: Field) -> None:
        if field.parts:
            raise field.ambiguous()
        self._field, self.space = field, field.u.function_space
        self._shape = tuple(field.u.ufl_shape)
        self._converted: fem.Function | None = None
        element = self.space.ufl_element()
        lagrange = element.element_family == basix.ElementFamily.P and not element.is_symmetric
        if not lagrange or not self.space.element.basix_element.interpolation_is_identity:
            if element.is_quadrature:
                raise InputError(f"{field.name} has values at quadrature points only.")
            kind = "DG", element.embedded_superdegree, self._shape or None
            self.space = shared_space(self.space.mesh, kind)
            self._converted = new_function(self.space)
            self._given = self._source = field.u.copy()
            if element.is_symmetric:  # DOLFINx interpolates it into a full tensor only this way.
                points, comm = self.space.element.interpolation_points, self.space.mesh.comm
                self._source = compiled_expression(self._given, points, comm=comm)

    def __call__(self, state: Array) -> Array:
        """The field's share of `state`, with the nodes along the last axis."""
        values = state[self._field.dofs]
        if self._converted is not None:
            self._given.x.array[:] = values
            self._converted.interpolate(self._source)
            values = self._converted.x.array.copy()
        return np.moveaxis(values.reshape(-1, *self._shape), 0, -1) if self._shape else values

"""A linear form that has to be assembled for each time, or each value of u."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
from dolfinx import cpp, fem

from dgfrac.arrays import Array
from dgfrac.space.assembly.compiling import Kernels
from dgfrac.space.assembly.workspace import Workspace
from dgfrac.symbolic.outlines import Outline
from dgfrac.symbolic.separation import Separator, Uses

type _Packed = dict[Any, Array]
"""The values of a form's functions, cell by cell, for each of its integrals."""


class Variables(Protocol):
    """The t and u of a form."""

    u: fem.Function
    separator: Separator

    def set_time(self, t: float) -> None:
        """Set the time in all forms."""

    def move_to(self, t: float, values: Array) -> None:
        """Set the time and the owned unknowns in all forms."""


class VaryingVector:
    """From one stage of a step to the next, only what follows t or u is read again.

    On a small mesh, packing constants and functions for the assembler costs more than assembling.

    Attributes:
        is_formula: Whether t alone moves it, and no function or constant is set anew for each time.
    """

    def __init__(
        self, kernels: Kernels, outline: Outline, variables: Variables, work: Workspace
    ) -> None:
        self.form, self._variables, self._work = kernels.bound(outline), variables, work
        uses, start = variables.separator.uses, 0
        self._timed: list[tuple[slice, Array]] = []
        is_updated = False
        for constant, values in kernels.constants(outline):
            if constant is not None and Uses.TIME in uses(constant):
                self._timed.append((slice(start, start + values.size), values.reshape(-1)))
                is_updated |= Uses.SPACE in uses(constant)
            start += values.size
        functions = kernels.functions(outline)
        self._functions_vary = any(uses(f) is not Uses.SPACE for f in functions)
        self.is_formula = not (self._functions_vary or is_updated)
        is_plain = work.comm.size == 1 and not work.space.element.needs_dof_transformations
        self._only_copies_u = is_plain and len(functions) == 1 and functions[0] is variables.u

    def __call__(self, times: Array, values: Array | None = None) -> Array:
        """The owned entries for each time and row of `values`, which a load does not need."""
        form, variables = self.form._cpp_object, self._variables
        constants, functions = cpp.fem.pack_constants(form), None
        results = np.zeros((len(times), self._work.ghosted_size))
        for stage, t in enumerate(times.tolist()):
            if values is not None and not self._only_copies_u:
                variables.move_to(t, values[stage])
            elif values is None or self._timed:
                variables.set_time(t)
            if values is not None and self._only_copies_u:
                functions = self._copied(values[stage])
            elif functions is None or self._functions_vary:
                functions = cpp.fem.pack_coefficients(form)
            for place, present in self._timed:
                constants[place] = present
            cpp.fem.assemble_vector(results[stage], form, constants, functions)
        return self._work.owned_sums(results)

    def _copied(self, value: Array) -> _Packed:
        functions, sources = self._packing
        for packed, unknowns in sources:
            value.take(unknowns, None, packed, "clip")  # Any other mode would copy twice.
        return functions

    @cached_property
    def _packing(self) -> tuple[_Packed, list[tuple[Array, Any]]]:
        """The packed values of u, and for each array of them the unknowns that it copies."""
        unknowns = self._variables.u.x.array
        present, unknowns[:] = unknowns.copy(), np.arange(len(unknowns))
        packed = cpp.fem.pack_coefficients(self.form._cpp_object)
        unknowns[:] = present
        return packed, [(each, each.astype(np.intp)) for each in packed.values()]

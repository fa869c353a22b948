"""DOLFINx's Dirichlet conditions, as constraints."""

from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.errors import InputError
from dgfrac.space.assembly.constraints import Constraints
from dgfrac.space.assembly.operators import LoadPart, SteadyVector
from dgfrac.space.assembly.workspace import Workspace


def require_conditions(bcs: Sequence[object], space: fem.FunctionSpace) -> None:
    for number, bc in enumerate(bcs):
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(
                f"bcs takes conditions from fem.dirichletbc, not {bc!r}. Any other condition is "
                "a boundary integral in F.",
                subject="bcs",
            )
        if not space._cpp_object.contains(bc.function_space):
            raise InputError(
                f"bcs[{number}] belongs to another space than u's. For a part of a mixed space "
                "V, give V.sub(i) to fem.dirichletbc, and not the collapsed space.",
                subject="bcs",
            )


class NodalConstraints(Constraints):
    """u = g at some unknowns. Where conditions overlap the last one holds, as in DOLFINx.

    Args:
        set_time: Moves g to a time, or None if g is steady.
    """

    def __init__(
        self,
        bcs: Sequence[fem.DirichletBC],
        set_time: Callable[[float], None] | None,
        work: Workspace,
    ) -> None:
        self._bcs, self._set_time, self._work = bcs, set_time, work
        self.rows = np.zeros(work.size)
        for bc in bcs:
            dofs, owned = bc.dof_indices()
            self.rows[dofs[:owned]] = 1.0

    def fill(self, matrix: PETSc.Mat) -> LoadPart:
        diagonal = self._work.vector()
        diagonal.array[:] = self.rows
        matrix.zeroEntries()
        matrix.setDiagonal(diagonal)
        if self._set_time is None:
            return LoadPart(SteadyVector(self._values), -self.rows)
        return LoadPart(self._values_at, -self.rows)

    def _values(self) -> Array:
        values = np.zeros(self._work.size)
        for bc in self._bcs:
            bc.set(values)
        return values

    def _values_at(self, times: Array) -> Array:
        assert self._set_time is not None
        values = np.empty((len(times), self._work.size))
        for t, row in zip(times.tolist(), values, strict=True):
            self._set_time(t)
            row[:] = self._values()
        return values

"""The L² projection onto a discontinuous space."""

from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dgfrac.arrays import Array
from dgfrac.parallel import on_all_ranks
from dgfrac.space.assembly.compiling import compiled
from dgfrac.space.assembly.identity import matrix_digest
from dgfrac.symbolic.literals import Expr

_MOST_KEPT = 2_000_000  # numbers
_kept: WeakKeyDictionary[Mesh, tuple[bytes, Array]] = WeakKeyDictionary()


def projected(expression: Expr, w: ufl.Argument, dx: ufl.Measure) -> Array:
    """The owned unknowns of the projection onto the scalar DG space of w. Collective."""
    inverses = _inverse_masses(w, dx)
    load = fem.assemble_vector(compiled(expression * w * dx)).array
    loads = load.reshape(-1, inverses.shape[1])[: len(inverses)]
    return np.einsum("cij,cj->ci", inverses, loads).ravel()


def _inverse_masses(w: ufl.Argument, dx: ufl.Measure) -> Array:
    """Those of the last mesh are kept, since a sweep or a fit projects on it again and again."""
    space = w.ufl_function_space()
    digest = matrix_digest([[compiled(ufl.TrialFunction(space) * w * dx)]], space)
    known, inverses = _kept.get(space.mesh, (b"", np.empty(0)))
    if not on_all_ranks(space.mesh.comm, known == digest):
        inverses = np.linalg.inv(cell_masses(w, dx))
        _kept.clear()
        if inverses.size <= _MOST_KEPT:
            _kept[space.mesh] = digest, inverses
    return inverses


def cell_masses(w: ufl.Argument, dx: ufl.Measure) -> Array:
    """The mass matrix of the scalar DG space of w, as a block for each owned cell. Collective."""
    space = w.ufl_function_space()
    size, nodes = space.dofmap.index_map.size_local, space.dofmap.dof_layout.num_dofs
    mass = fem.assemble_matrix(compiled(ufl.TrialFunction(space) * w * dx))
    return np.reshape(mass.data[: size * nodes], (-1, nodes, nodes)).copy()

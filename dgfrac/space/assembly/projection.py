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
from dgfrac.space.measures import total_form
from dgfrac.symbolic.literals import Expr

_MOST_KEPT = 2_000_000  # numbers
_kept: WeakKeyDictionary[Mesh, tuple[bytes, Array]] = WeakKeyDictionary()


def projected(expression: Expr, w: ufl.Argument, dx: ufl.Measure) -> Array:
    """The owned unknowns of the projection onto the scalar DG space of w. Collective."""
    inverses = _inverse_masses(w, dx)
    load = fem.assemble_vector(compiled(total_form([(expression * w, dx)]))).array
    loads = load.reshape(-1, inverses.shape[1])[: len(inverses)]
    return np.einsum("cij,cj->ci", inverses, loads).ravel()


def _inverse_masses(w: ufl.Argument, dx: ufl.Measure) -> Array:
    """Those of the last mesh are kept, since a sweep or a fit projects on it again and again."""
    space = w.ufl_function_space()
    mass = _mass_form(w, dx)
    digest = matrix_digest([[mass]], space)
    known, inverses = _kept.get(space.mesh, (b"", np.empty(0)))
    if not on_all_ranks(space.mesh.comm, known == digest):
        inverses = np.linalg.inv(_cell_blocks(mass, space))
        _kept.clear()
        if inverses.size <= _MOST_KEPT:
            _kept[space.mesh] = digest, inverses
    return inverses


def cell_masses(w: ufl.Argument, dx: ufl.Measure) -> Array:
    """The mass matrix of the scalar DG space of w, as a block for each owned cell. Collective."""
    return _cell_blocks(_mass_form(w, dx), w.ufl_function_space())


def _mass_form(w: ufl.Argument, dx: ufl.Measure) -> fem.Form:
    return compiled(total_form([(ufl.TrialFunction(w.ufl_function_space()) * w, dx)]))


def _cell_blocks(form: fem.Form, space: fem.FunctionSpace) -> Array:
    size, nodes = space.dofmap.index_map.size_local, space.dofmap.dof_layout.num_dofs
    mass = fem.assemble_matrix(form)
    return np.reshape(mass.data[: size * nodes], (-1, nodes, nodes)).copy()

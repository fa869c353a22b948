"""The L² projection onto a discontinuous space."""

import numpy as np
import ufl
from dolfinx import fem

from dgfrac.arrays import Array
from dgfrac.space.assembly.compiling import compiled
from dgfrac.symbolic.literals import Expr


def projected(expression: Expr, w: ufl.Argument, dx: ufl.Measure) -> Array:
    """The owned unknowns of the projection onto the scalar DG space of w. Collective."""
    masses = cell_masses(w, dx)
    load = fem.assemble_vector(compiled(expression * w * dx)).array
    loads = load.reshape(-1, masses.shape[1], 1)[: len(masses)]
    return np.linalg.solve(masses, loads).ravel()


def cell_masses(w: ufl.Argument, dx: ufl.Measure) -> Array:
    """The mass matrix of the scalar DG space of w, as a block for each owned cell. Collective."""
    space = w.ufl_function_space()
    size, nodes = space.dofmap.index_map.size_local, space.dofmap.dof_layout.num_dofs
    mass = fem.assemble_matrix(compiled(ufl.TrialFunction(space) * w * dx))
    return np.reshape(mass.data[: size * nodes], (-1, nodes, nodes)).copy()

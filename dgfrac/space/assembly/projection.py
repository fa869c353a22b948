"""The L² projection onto a discontinuous space."""

import numpy as np
import ufl
from dolfinx import fem

from dgfrac.arrays import Array
from dgfrac.space.assembly.compiling import compiled
from dgfrac.symbolic.literals import Expr


def projected(expression: Expr, w: ufl.Argument, dx: ufl.Measure) -> Array:
    """The owned unknowns of the projection onto the scalar DG space of w. Collective."""
    space = w.ufl_function_space()
    size, nodes = space.dofmap.index_map.size_local, space.dofmap.dof_layout.num_dofs
    load = fem.assemble_vector(compiled(expression * w * dx)).array[:size]
    mass = fem.assemble_matrix(compiled(ufl.TrialFunction(space) * w * dx))
    cells = mass.data[: size * nodes].reshape(-1, nodes, nodes)  # one dense block for each
    return np.linalg.solve(cells, load.reshape(-1, nodes, 1)).ravel()

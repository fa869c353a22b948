"""Stokes flow with memory, whose matrix has rows with no diagonal."""

import basix.ufl
import ufl
from dolfinx import fem

import dgfrac
from tests.support.own_forms import boundary_dofs, stiffness


def stokes(cells, *, viscosity=1.0, pinned=True):
    """The force (y, 0) stirs a closed box. Its gradient part alone is held by the pressure."""
    grid = dgfrac.rectangle((0, 0), (1, 1), (cells, cells)).mesh
    parts = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in [(2, (2,)), (1, None)]]
    space = fem.functionspace(grid, basix.ufl.mixed_element(parts))
    z, x, size = fem.Function(space), ufl.SpatialCoordinate(grid), fem.Constant(grid, viscosity)
    (u, p), (v, q) = ufl.split(z), ufl.TestFunctions(space)
    form = dgfrac.Caputo(0.5)(size * ufl.inner(u, v) * ufl.dx) + size * stiffness(u, v)
    form -= (p * ufl.div(v) + q * ufl.div(u) + size * x[1] * v[0]) * ufl.dx
    walls, corner = ((space.sub(i), space.sub(i).collapse()[0]) for i in range(2))
    bcs = [fem.dirichletbc(fem.Function(walls[1]), boundary_dofs(walls), walls[0])]
    if pinned:
        dofs = fem.locate_dofs_geometrical(corner, lambda x: x[0] + x[1] < 1e-9)
        bcs.append(fem.dirichletbc(fem.Function(corner[1]), dofs, corner[0]))
    return dgfrac.Variational(form, z, bcs=bcs), grid

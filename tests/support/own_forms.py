"""Small problems in the user's own weak form."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dgfrac


def rod(cells=16, degree=4, parts=1):
    """Continuous elements on the unit interval."""
    domain = dgfrac.interval(0, 1, cells)
    element = basix.ufl.element("Lagrange", "interval", degree)
    if parts > 1:
        element = basix.ufl.mixed_element([element] * parts)
    return setup(domain, element)


def setup(domain, element):
    space = fem.functionspace(domain.mesh, element)
    return SimpleNamespace(
        domain=domain,
        mesh=domain.mesh,
        space=space,
        u=fem.Function(space),
        v=ufl.TestFunction(space),
        t=fem.Constant(domain.mesh, 0.0),
        x=ufl.SpatialCoordinate(domain.mesh),
    )


def boundary_dofs(space, where=None):
    """The unknowns on the boundary, of a space or of a pair (subspace, collapsed space)."""
    grid = (space[1] if isinstance(space, tuple) else space).mesh
    where = where or (lambda x: np.isclose(x[: grid.geometry.dim] % 1, 0).any(axis=0))
    facets = mesh.locate_entities_boundary(grid, grid.topology.dim - 1, where)
    return fem.locate_dofs_topological(space, grid.topology.dim - 1, facets)


def zero_ends(space):
    return fem.dirichletbc(0.0, boundary_dofs(space), space)


def stiffness(u, v):
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def sine_rod(derivative, **sizes):
    """D u = u″ from sin πx, with zero ends."""
    s = rod(**sizes)
    s.u.interpolate(lambda x: np.sin(np.pi * x[0]))
    s.form = derivative(s.u * s.v * ufl.dx) + stiffness(s.u, s.v)
    s.problem = dgfrac.Variational(s.form, s.u, bcs=[zero_ends(s.space)])
    return s

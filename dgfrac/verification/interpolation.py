"""The interpolant behind the superconvergence proof."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dgfrac.errors import InputError, positive_integer
from dgfrac.mesh.domain import Domain, as_domain
from dgfrac.model.coefficients import Coefficient
from dgfrac.parallel import on_any_rank
from dgfrac.space.assembly.compiling import compiled_expression
from dgfrac.verification.exact import Exact


def lobatto_interpolant(
    exact: Coefficient, domain: Domain | Mesh, degree: int, *, t: float | None = None
) -> fem.Function:
    """The DG function that equals `exact` at the Gauss–Lobatto points of each cell. Collective.

    Quadrilaterals and hexahedra take products of these points. Triangles and tetrahedra have them
    on their edges, and warped to match inside.

    Args:
        exact: A number, UFL, or a function of x and t.
        domain: A domain, or a DOLFINx mesh with ghost cells.
        degree: The polynomial degree, from 1.
        t: The time, if `exact` depends on it.
    """
    domain = as_domain(domain)
    space = domain.dg_space(positive_integer("degree", degree))
    interpolant = fem.Function(space, name="interpolant")
    bound = Exact(exact, domain, interpolant)
    bound.t.value = time = bound.time(t)
    nodes = space.element.interpolation_points  # Basix's default nodes are Lobatto's
    interpolant.interpolate(compiled_expression(bound.value, nodes, comm=domain.comm))
    interpolant.x.scatter_forward()
    if on_any_rank(domain.comm, not np.isfinite(interpolant.x.array).all()):
        raise InputError(f"exact is not finite (NaN or infinite) at some node at t = {time:.6g}.")
    return interpolant

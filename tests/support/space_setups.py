"""Small domains of every cell shape, and views into the forms in space."""

import math

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

import dgfrac
from dgfrac.space.weak_form import WeakForm
from dgfrac.verification import errors, manufacture

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
HALF = dgfrac.Caputo(0.5)
RADAU = dgfrac.Radau(2)


def unit_domain(cell, n, *, split=0.5, comm=MPI.COMM_WORLD):
    """n cells along each axis, or a count for each; the regions meet at x = split."""
    dim = DIMENSIONS[cell]
    counts = [int(count) for count in np.broadcast_to(n, 3)[:dim]]
    regions = {"first": lambda x: x[0] < split, "second": lambda x: x[0] > split}
    if dim == 1:
        return dgfrac.interval(0, 1, counts[0], regions=regions, comm=comm)
    shape = dgfrac.rectangle if dim == 2 else dgfrac.box
    return shape([0] * dim, [1] * dim, counts, cell=cell, regions=regions, comm=comm)


def bent(domain):
    """Move the inner nodes smoothly, so that no two sides of a cell stay parallel."""
    x = domain.mesh.geometry.x[:, : domain.mesh.geometry.dim]
    x += 0.06 * np.sin(np.pi * x).prod(axis=1)[:, None] * [1.0, -0.7, 0.5][: x.shape[1]]
    return domain


def stiffness(domain, space, **coefficients):
    """The dense matrix of a linear problem on one rank."""
    weak = WeakForm(dgfrac.Problem(HALF, **coefficients), domain, space)
    return fem.assemble_matrix(fem.form(ufl.derivative(weak.residual(), weak.u))).to_dense()


def linear_in_t(x, t):
    return (1 + t) * ufl.sin(1 + sum(k * entry for k, entry in zip((2, 1.5, -1), x, strict=False)))


def observed_order(
    equation, cell, sizes, space, domain=unit_domain, exact=linear_in_t, scheme=RADAU
):
    """The order of the L² error between two sizes, for the solution `exact`."""
    problem, found = manufacture(equation, exact), []
    for n in sizes:
        solution = dgfrac.solve(problem, domain(cell, n), [0, 0.4, 1], space=space, scheme=scheme)
        found.append(errors(solution, exact, norms="l2")["l2"])
    return math.log(found[0] / found[1]) / math.log(sizes[1] / sizes[0])


def extremes(level):
    """The least and the greatest nodal value on all ranks."""
    values = np.concatenate(level.u.function_space.mesh.comm.allgather(level.u.x.array))
    return values.min(), values.max()

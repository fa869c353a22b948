"""The paper's Example 1 in any dimension d, for dgfrac and as a user's own forms.

D^α u − Δu + u = f on (0, π)^d, with u = (t^α + t³) Π sin x_i and the paper's NIPG form.
"""

import math
from typing import Any

import ufl
from dolfinx import fem
from ufl import avg, dot, dS, ds, dx, grad, jump

import dgfrac

ORDER = 0.6
SPACE = dgfrac.NIPG(1, dirichlet="weak")


def domain(dim: int, cells: int, **options: Any) -> dgfrac.Domain:
    if dim == 1:
        return dgfrac.interval(0, math.pi, cells, **options)
    shape = dgfrac.rectangle if dim == 2 else dgfrac.box
    return shape([0] * dim, [math.pi] * dim, [cells] * dim, **options)


def profile(x: Any) -> Any:
    return math.prod(ufl.sin(coordinate) for coordinate in x)


def amplitude(t: Any, dim: int) -> Any:
    """The factor of `profile` in f."""
    derivative = math.gamma(1 + ORDER) + 6 / math.gamma(4 - ORDER) * t ** (3 - ORDER)
    return derivative + (dim + 1) * (t**ORDER + t**3)


PROBLEM = dgfrac.Problem(
    dgfrac.Caputo(ORDER),
    reaction=lambda u: u,
    source=lambda x, t: amplitude(t, len(x)) * profile(x),
)


def stiffness(space: fem.FunctionSpace) -> ufl.Form:
    """The form that `SPACE` gives on these uniform simplices."""
    mesh, u, w = space.mesh, ufl.TrialFunction(space), ufl.TestFunction(space)
    dim, n = mesh.topology.dim, ufl.FacetNormal(mesh)
    sigma = 2 * (dim + 1) * (ufl.FacetArea(mesh) if dim > 1 else 1) / ufl.CellVolume(mesh)
    skew = dot(avg(grad(w)), jump(u, n)) - dot(avg(grad(u)), jump(w, n))
    return (
        (dot(grad(u), grad(w)) + u * w) * dx
        + (skew + avg(sigma) / 2 * jump(u) * jump(w)) * dS
        + (dot(grad(w), n) * u - dot(grad(u), n) * w + sigma * u * w) * ds
    )

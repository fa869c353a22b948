"""The integrals and the maximum of an error, compiled once and evaluated at many times."""

from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from dgfrac.arrays import Array
from dgfrac.mesh.domain import Domain
from dgfrac.model.boundary import FluxCondition
from dgfrac.space.assembly.compiling import compiled, compiled_expression
from dgfrac.space.measures import total_form
from dgfrac.space.weak_form import WeakForm
from dgfrac.symbolic.literals import Expr

# By dimension: the quadrature's degree beyond 2k, and the lattice's divisions for each of k + 1.
_EXTRA_DEGREE = {1: 14, 2: 8, 3: 6}
_DIVISIONS = {1: 32, 2: 6, 3: 2}
_POINTS_AT_ONCE = 500_000


class Sizes(NamedTuple):
    """The largest |e|, and the squared norms of e and of ∇e, the last also by Gauss points."""

    largest: float
    value: float
    gradient: float
    gauss_gradient: float


class CellIntegrals:
    """Collective. One compiled expression serves every rule, since compiling is the main cost.

    Args:
        gradient: Whether ∇e is needed. If not, its norms come out as 0.
        dense: Whether the maximum is needed, and so a lattice of points.
    """

    def __init__(
        self, e: Expr, domain: Domain, degree: int, *, gradient: bool, dense: bool
    ) -> None:
        mesh = domain.mesh
        self._mesh, cell, dim = mesh, mesh.basix_cell(), mesh.topology.dim
        accurate, self._weights = basix.make_quadrature(cell, 2 * degree + _EXTRA_DEGREE[dim])
        gauss, self._gauss_weights = basix.make_quadrature(
            cell, 2 * degree - 1, basix.QuadratureType.gauss_jacobi
        )
        points = [accurate, gauss]
        if dense:
            divisions = _DIVISIONS[dim] * (degree + 1)
            points.append(basix.create_lattice(cell, divisions, basix.LatticeType.equispaced, True))
        slope = ufl.inner(ufl.grad(e), ufl.grad(e)) if gradient else 0.0
        fields = ufl.as_vector([e, slope, domain.weight * abs(ufl.JacobianDeterminant(mesh))])
        self._fields = compiled_expression(fields, np.vstack(points), comm=mesh.comm)
        cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
        at_once = max(_POINTS_AT_ONCE // sum(map(len, points)), 1)
        self._batches = [cells[first : first + at_once] for first in range(0, len(cells), at_once)]

    def __call__(self) -> Sizes:
        accurate = slice(len(self._weights))
        gauss = slice(accurate.stop, accurate.stop + len(self._gauss_weights))
        largest, sums = np.zeros(1), np.zeros(3)
        for cells in self._batches:
            e, slope, volume = np.moveaxis(self._fields.eval(self._mesh, cells), -1, 0)
            largest = np.maximum(largest, np.abs(e).max())
            sums += [
                _integral(e[:, accurate] ** 2, volume[:, accurate], self._weights),
                _integral(slope[:, accurate], volume[:, accurate], self._weights),
                _integral(slope[:, gauss], volume[:, gauss], self._gauss_weights),
            ]
        largest[np.isnan(largest)] = np.inf  # MPI's maximum may drop a NaN
        self._mesh.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        self._mesh.comm.Allreduce(MPI.IN_PLACE, sums)
        return Sizes(largest.item(), *sums.tolist())


class JumpIntegral:
    """The integral of σ[e]² over interior facets and Dirichlet boundaries. Collective.

    σ is that of `weak`, at the time `t` and the state `u` in place of its own.
    """

    def __init__(self, e: Expr, weak: WeakForm, t: Expr, u: fem.Function) -> None:
        integrands = [
            (weak.membranes.joined() * weak.interior_penalty() * weak.sides.jump(e) ** 2, weak.dS)
        ]
        integrands += [
            (weak.boundary_penalty(part) * e**2, weak.ds(number))
            for number, part in enumerate(weak.parts)
            if not isinstance(part.condition, FluxCondition)
        ]
        form = total_form([(ufl.replace(f, {weak.t: t, weak.u: u}), dx) for f, dx in integrands])
        self._comm, self._form = weak.mesh.comm, None if form.empty() else compiled(form)

    def __call__(self) -> float:
        local = 0.0 if self._form is None else fem.assemble_scalar(self._form)
        return float(self._comm.allreduce(local))


def _integral(values: Array, volume: Array, weights: Array) -> float:
    return float(((values * volume) @ weights).sum())

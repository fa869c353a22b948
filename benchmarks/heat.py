"""The limit: backward-Euler heat steps on the same mesh, with one factorisation."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import dgfrac
from benchmarks import example
from benchmarks.measuring import Row, against, race
from benchmarks.plain import tuned


def heat_steps(domain: dgfrac.Domain, steps: int, package: str) -> None:
    """As lean as it gets: a step is one product with the mass matrix and one LU solve."""
    space, dim = domain.dg_space(1), domain.mesh.topology.dim
    u, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    inertia = fem.Constant(domain.mesh, float(steps)) * u * w * ufl.dx
    mass, matrix = (
        petsc.assemble_matrix(fem.form(form))
        for form in (inertia, inertia + example.stiffness(space))
    )
    mass.assemble()
    matrix.assemble()
    source = fem.form(example.profile(ufl.SpatialCoordinate(domain.mesh)) * w * ufl.dx(degree=4))
    load = petsc.assemble_vector(source)
    lu = PETSc.PC().create(domain.comm)
    lu.setOperators(matrix)
    lu.setType("lu")
    lu.setFactorSolverType(package)
    if package == "petsc":
        lu.setFactorOrdering("rcm" if dim == 1 else "nd")
    values, rhs = matrix.createVecs()
    for time in np.linspace(0, 1, steps + 1)[1:].tolist():
        mass.mult(values, rhs)
        rhs.axpy(example.amplitude(time, dim), load)
        lu.apply(rhs, values)
    for petsc_object in (lu, mass, matrix):
        petsc_object.destroy()


def rows() -> Iterator[Row]:
    for dim, cells, steps in [(1, 320, 3791), (2, 96, 200), (3, 14, 200)]:
        packages = {1: ["petsc"], 2: ["petsc", "mumps"], 3: ["mumps"]}[dim]
        works: list[partial[Any]] = [partial(heat_steps, package=name) for name in packages]
        works.append(partial(tuned))
        for work in works:
            work(example.domain(dim, 2), 2)  # compiles the forms
        domain = example.domain(dim, cells)
        *heats, (ours, _) = race(*(partial(work, domain, steps) for work in works))
        heat = min(seconds for seconds, _ in heats)
        size = domain.dg_space(1).dofmap.index_map.size_global
        what = f"L1 step ÷ heat step: {dim}D, {size:,} unknowns"
        measured = against(ours / steps, heat / steps)
        yield Row(what, measured, ours / heat, at_most=2.5 if dim == 2 else None)

"""dgfrac against the script that a user would write: `LinearProblem` and the direct L1 sum."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import dgfrac
from benchmarks import example
from benchmarks.example import ORDER
from benchmarks.measuring import Row, against, race, require_agreement


def plain_script(domain: dgfrac.Domain, steps: int) -> np.ndarray:
    mesh, space = domain.mesh, domain.dg_space(1)
    u, w, past = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    t, shift, dim = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0), mesh.topology.dim
    source = example.amplitude(t, dim) * example.profile(ufl.SpatialCoordinate(mesh))
    package = "petsc" if dim == 1 else "mumps"
    level = LinearProblem(
        shift * u * w * ufl.dx + example.stiffness(space),
        (source + past) * w * ufl.dx(degree=4),
        petsc_options_prefix="plain_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": package,
        },
    )
    times = np.linspace(0, 1, steps + 1) ** ((2 - ORDER) / ORDER)
    widths, values = np.diff(times), np.zeros(len(past.x.array))
    rises = np.zeros((steps, len(values)))
    for n in range(1, steps + 1):
        powers = (times[n] - times[: n + 1]) ** (1 - ORDER)
        weights = -np.diff(powers) / (widths[:n] * math.gamma(2 - ORDER))
        t.value, shift.value = times[n], weights[-1]
        past.x.array[:] = weights[-1] * values - weights[:-1] @ rises[: n - 1]
        new = level.solve().x.array
        rises[n - 1], values = new - values, new.copy()
    return values


def tuned(domain: dgfrac.Domain, steps: int) -> np.ndarray:
    times = dgfrac.Graded(1, steps)
    solution = dgfrac.solve(example.PROBLEM, domain, times, space=example.SPACE, progress=False)
    return solution.final.x.array


def rows() -> Iterator[Row]:
    for dim, cells, steps, target in [(1, 320, 3791, 4), (2, 64, 100, 3)]:
        domain = example.domain(dim, cells)
        for method in (plain_script, tuned):
            method(example.domain(dim, 2), 2)  # compiles the forms
        (slow, theirs), (fast, ours) = race(
            partial(plain_script, domain, steps), partial(tuned, domain, steps)
        )
        require_agreement(ours, theirs, 1e-7)
        what = f"plain script ÷ dgfrac: {dim}D, {len(ours):,} unknowns, {steps:,} steps"
        yield Row(what, against(slow, fast), slow / fast, at_least=target)

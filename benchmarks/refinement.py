"""What a tolerance in space costs, and what refining locally saves."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import ufl
from mpi4py import MPI

import dgfrac
from benchmarks.measuring import Row, against, race
from benchmarks.reduced import afresh
from dgfrac import SIPG, Adaptive, Caputo, Problem, Refined
from dgfrac.mesh.grids import ghosted_mesh
from dgfrac.refinement.meshes import cell_count, refined


class Case(NamedTuple):
    problem: Problem
    domain: dgfrac.Domain
    times: Adaptive
    space: Refined


def l_shape() -> Case:
    """(−1, 1)² without its lower right quarter, cooling from u = 1."""
    points = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)], float)
    cells = np.array([(0, i, i + 1) for i in range(1, 7)])
    domain = dgfrac.Domain(ghosted_mesh(MPI.COMM_WORLD, "triangle", points, cells))
    return Case(Problem(Caputo(0.6), initial=1), domain, Adaptive(1, 1e-6), Refined(SIPG(2), 3e-5))


def plume() -> Case:
    problem = Problem(
        Caputo(0.8),
        diffusion=0.005,
        velocity=(0.5, 0.2),
        initial=lambda x: ufl.exp(-((x[0] - 0.25) ** 2 + (x[1] - 0.35) ** 2) / 0.08**2),
    )
    square = dgfrac.rectangle((0, 0), (1, 1), (4, 4))
    return Case(problem, square, Adaptive(0.5, 1e-5), Refined(SIPG(2), 1e-3))


def nonlinear_front() -> Case:
    problem = Problem(
        Caputo(0.8),
        diffusion=1e-3,
        reaction=lambda u: u**3 - u,
        initial=lambda x: 0.5 * ufl.cos(ufl.pi * x[0]) + 0.1,
        boundary=dgfrac.Neumann(0),
    )
    return Case(problem, dgfrac.interval(-1, 1, 4), Adaptive(5, 1e-8), Refined(SIPG(3), 1e-7))


def unknowns(solution: dgfrac.Solution) -> int:
    return int(solution.final.function_space.dofmap.index_map.size_global)


def cost(name: str, case: Case) -> tuple[Row, dgfrac.Solution]:
    """The whole loop against one solve on its last mesh."""
    solve = partial(dgfrac.solve, case.problem, times=case.times, progress=False)
    solution = solve(case.domain, space=case.space)
    (whole, _), (last, _) = race(
        afresh(partial(solve, case.domain, space=case.space)),
        afresh(partial(solve, solution.domain, space=case.space.method)),
    )
    what = f"`Refined` to {case.space.tolerance:g} over one solve on its last mesh: {name}"
    measured = f"{against(whole, last)}, {unknowns(solution):,} unknowns"
    return Row(what, measured, whole / last, at_most=10), solution


def saving(case: Case, local: dgfrac.Solution) -> Row:
    """Uniform meshes would take minutes to get there, so their rate on two is carried on."""
    domain, counts, errors = case.domain, [], []
    for pieces in (256.0, 4.0):
        domain = refined(case.domain, domain, np.full(cell_count(domain), pieces))
        uniform = dgfrac.solve(
            case.problem, domain, case.times, space=case.space.method, check_space=True
        )
        counts.append(unknowns(uniform))
        errors.append(uniform.space_errors["u"])
    rate = math.log(errors[0] / errors[1]) / math.log(counts[1] / counts[0])
    needed = counts[1] * (errors[1] / case.space.tolerance) ** (1 / rate)
    measured = (
        f"{needed:.2g}, from an error of {errors[1]:.1e} at {counts[1]:,}, against "
        f"{unknowns(local):,}"
    )
    what = f"Unknowns for {case.space.tolerance:g} on the L-shape: uniform over `Refined`"
    return Row(what, measured, needed / unknowns(local), at_least=5)


def rows() -> Iterator[Row]:
    corner = l_shape()
    row, solution = cost("L-shape", corner)
    yield row
    yield saving(corner, solution)
    yield cost("plume", plume())[0]
    yield cost("nonlinear front in 1D", nonlinear_front())[0]

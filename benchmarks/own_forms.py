"""What it costs to state a problem as a weak form of one's own."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from ufl import avg, dot, dS, ds, dx, grad, jump

import dgfrac
from benchmarks.measuring import Row, against, race, require_agreement
from benchmarks.reduced import afresh

CELLS, SIGMA = 48, 2000.0
SOLVER = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def as_variational(square: dgfrac.Domain, *, nonlinear: bool) -> dgfrac.Variational:
    space, n = square.dg_space(1), ufl.FacetNormal(square.mesh)
    u, v = fem.Function(space), ufl.TestFunction(space)
    form = dgfrac.Caputo(0.6)(u * v * dx) + (dot(grad(u), grad(v)) - v) * dx
    form += (dot(avg(grad(v)), jump(u, n)) - dot(avg(grad(u)), jump(v, n))) * dS
    form += (dot(grad(v), n) * u - dot(grad(u), n) * v) * ds
    form += SIGMA * jump(u) * jump(v) * dS + SIGMA * u * v * ds
    if nonlinear:
        form += 100 * u**3 * v * dx
    return dgfrac.Variational(form, u)


def as_problem(*, nonlinear: bool) -> dgfrac.Problem:
    reaction = (lambda u: 100 * u**3) if nonlinear else 0
    return dgfrac.Problem(dgfrac.Caputo(0.6), reaction=reaction, source=1)


def rows() -> Iterator[Row]:
    square = dgfrac.rectangle((0, 0), (1, 1), (CELLS, CELLS))
    method = dgfrac.NIPG(1, penalty=lambda h: SIGMA)
    cases: list[tuple[str, dgfrac.Adaptive | dgfrac.Graded, bool]] = [
        ("linear, Adaptive", dgfrac.Adaptive(1, 1e-6), False),
        ("linear, 40 steps of L1", dgfrac.Graded(1, 40), False),
        ("nonlinear, Adaptive", dgfrac.Adaptive(1, 1e-4), True),
    ]
    for name, times, nonlinear in cases:
        solve = partial(dgfrac.solve, domain=square, times=times, petsc_options=SOLVER)
        works = [
            partial(solve, as_variational(square, nonlinear=nonlinear)),
            partial(solve, as_problem(nonlinear=nonlinear), space=method),
        ]
        for work in works:  # to compile the forms
            work(times=[0, 1])
        (own, first), (stated, second) = race(*map(afresh, works))
        require_agreement(np.array(first.final.x.array), np.array(second.final.x.array), 2e-4)
        what = f"Variational ÷ Problem under MUMPS: 13,824 unknowns, {name}"
        yield Row(what, against(own, stated), own / stated, at_most=1.5)

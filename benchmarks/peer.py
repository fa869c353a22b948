"""`Adaptive` against pycaputo, for which a search finds the cheapest set-up that meets an error."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import ufl
from scipy.special import erfcx

import dgfrac
from benchmarks import chebyshev, example
from benchmarks.chebyshev import Equation
from benchmarks.example import ORDER
from benchmarks.measuring import Row, against, race
from benchmarks.processes import in_new_process

TIGHT, LOOSE = 1e-8, 1e-4


def _arch(t: Any, x: Any) -> Any:
    return (1 + t**ORDER + t**3) * (x**2 - x)


def _arch_source(t: Any, x: Any, exp: Callable[[Any], Any]) -> Any:
    derivative = math.gamma(1 + ORDER) + 6 / math.gamma(4 - ORDER) * t ** (3 - ORDER)
    return derivative * (x**2 - x) - 2 * (1 + t**ORDER + t**3) - exp(-_arch(t, x))


CASES = {
    "Example 1": (
        example.PROBLEM,
        Equation(
            ORDER, math.pi, lambda t, x, u: example.amplitude(t, 1) * np.sin(x) - u,
            lambda u: -np.ones_like(u), True, lambda t, x: (t**ORDER + t**3) * np.sin(x),
        ),
    ),
    "decaying mode": (
        dgfrac.Problem(dgfrac.Caputo(0.5), initial=example.profile),
        Equation(
            0.5, math.pi, lambda t, x, u: 0.0,
            np.zeros_like, True, lambda t, x: erfcx(math.sqrt(t)) * np.sin(x),
        ),
    ),
    "Example 3, nonlinear": (
        dgfrac.Problem(
            dgfrac.Caputo(ORDER), reaction=lambda u: -ufl.exp(-u),
            source=lambda x, t: _arch_source(t, x[0], ufl.exp), initial=lambda x: _arch(0, x[0]),
        ),
        Equation(
            ORDER, 1.0, lambda t, x, u: _arch_source(t, x, np.exp) + np.exp(-u),
            lambda u: -np.exp(-u), False, _arch,
        ),
    ),
}  # fmt: skip


def error(name: str, solution: Callable[[np.ndarray], np.ndarray]) -> float:
    """The largest error at t = 1."""
    equation = CASES[name][1]
    x = np.linspace(0, equation.length, 41)
    return abs(solution(x) - equation.exact(1.0, x)).max()


def ours(name: str, degree: int, wanted: float) -> float:
    """On one cell, as the peer has one polynomial."""
    problem, equation = CASES[name]
    # A tolerance is relative to the largest value, and the error here is absolute.
    tolerance = wanted / max(equation.exact(1.0, equation.length / 2), 1.0)
    domain, times = dgfrac.interval(0, equation.length, 1), dgfrac.Adaptive(1, tolerance)
    solution = dgfrac.solve(problem, domain, times, space=dgfrac.SIPG(degree), progress=False)
    return error(name, lambda x: solution.sample(x)[0])


def theirs(name: str, unknowns: int, steps: int, grading: float) -> float:
    return error(name, chebyshev.solve(CASES[name][1], unknowns, steps, grading))


def our_degree(name: str, wanted: float) -> int:
    """The lowest even one."""
    return next(k for k in range(2, 15, 2) if ours(name, k, 1e-10) < wanted / 4)


def their_set_up(name: str, wanted: float) -> tuple[int, int, float]:
    """The fewest unknowns, the best grading, and the fewest steps, to within a tenth."""
    equation = CASES[name][1]
    fine = chebyshev.solve(equation, 21, 32, 2.0)
    x = np.linspace(0, equation.length, 41)
    unknowns = next(
        count
        for count in range(3, 21, 2)
        if abs(chebyshev.solve(equation, count, 32, 2.0)(x) - fine(x)).max() < wanted / 4
    )
    choices = [_fewest_steps(name, unknowns, r, max(wanted, 1e-6)) for r in (1, 1.25, 1.5, 2, 3)]
    steps, grading = min(choices)
    return unknowns, *_fewest_steps(name, unknowns, grading, wanted, steps)


def _fewest_steps(
    name: str, unknowns: int, grading: float, wanted: float, steps: int = 4
) -> tuple[int, float]:
    while (reached := theirs(name, unknowns, steps, grading)) > wanted:
        steps = math.ceil(steps * min(max(math.sqrt(reached / wanted), 1.1), 4))
    return steps, grading


def first_run(name: str, degree: int, wanted: float) -> dict[str, float]:
    began = time.perf_counter()
    ours(name, degree, wanted)
    return {"seconds": time.perf_counter() - began}


def rows() -> Iterator[Row]:
    for name, wanted in [*((name, TIGHT) for name in CASES), ("Example 1", LOOSE)]:
        degree, set_up = our_degree(name, wanted), their_set_up(name, wanted)
        works = partial(theirs, name, *set_up), partial(ours, name, degree, wanted)
        (peer, their_error), (own, our_error) = race(*works)
        if max(their_error, our_error) > wanted:
            raise RuntimeError(f"The errors {their_error}, {our_error} must meet {wanted:.0e}.")
        what = f"pycaputo ({set_up[1]:,} steps) ÷ Adaptive: {name} to {wanted:.0e}"
        yield Row(what, against(peer, own), peer / own, at_least=10 if wanted == TIGHT else None)
        if (name, wanted) == ("Example 1", TIGHT):
            cold = in_new_process(first_run, name, degree, wanted, cold=True)["seconds"]
            yield Row("… with dgfrac compiling its forms", against(peer, cold), peer / cold)

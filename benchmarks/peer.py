"""dgfrac against pycaputo: the time to reach an error, each side in its cheapest set-up."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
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


def ours(name: str, degree: int, times: Any, scheme: Any = None) -> float:
    """On one cell, as the peer has one polynomial."""
    problem, equation = CASES[name]
    domain, space = dgfrac.interval(0, equation.length, 1), dgfrac.SIPG(degree)
    solution = dgfrac.solve(problem, domain, times, space=space, scheme=scheme)
    return error(name, lambda x: solution.sample(x)[0])


def ours_graded(name: str, degree: int, stages: int, steps: int, grading: float) -> float:
    return ours(name, degree, dgfrac.Graded(1, steps, grading), dgfrac.Radau(stages))


def theirs(name: str, unknowns: int, steps: int, grading: float, as_shipped: bool = False) -> float:
    equation = CASES[name][1]
    return error(name, chebyshev.solve(equation, unknowns, steps, grading, as_shipped=as_shipped))


def our_set_up(name: str, wanted: float) -> tuple[int, int, int, float]:
    """The lowest even degree, and the stages, steps and grading with the fewest stages in all."""
    exact_in_time = dgfrac.Adaptive(1, 1e-10)
    degree = next(k for k in range(2, 15, 2) if ours(name, k, exact_in_time) < wanted / 4)
    choices = sorted(product((4, 6, 8), range(1, 17), (2, 3, 4, 6)), key=lambda c: c[0] * c[1])
    # One step more has to do as well, or errors that happen to cancel would decide.
    return degree, *next(
        (stages, steps, grading)
        for stages, steps, grading in choices
        if all(ours_graded(name, degree, stages, n, grading) <= wanted for n in (steps, steps + 1))
    )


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


def first_run(name: str, *set_up: Any) -> dict[str, float]:
    began = time.perf_counter()
    ours_graded(name, *set_up)
    return {"seconds": time.perf_counter() - began}


def rows() -> Iterator[Row]:
    for name in CASES:
        for wanted in (1e-4, 1e-6, 1e-8):
            our, their = our_set_up(name, wanted), their_set_up(name, wanted)
            works = [partial(theirs, name, *their), partial(ours_graded, name, *our)]
            if tightest := wanted == 1e-8:
                works.append(partial(theirs, name, *their, as_shipped=True))
                works.append(partial(ours, name, our[0], dgfrac.Adaptive(1, wanted)))
            peer, own, *others = _seconds(works, wanted)
            what = f"pycaputo ({their[1]:,} steps) ÷ dgfrac ({our[2]}): {name} to {wanted:.0e}"
            yield Row(what, against(peer, own), peer / own, at_least=10 if tightest else None)
        shipped, adaptive = others
        cold = in_new_process(first_run, name, *our, cold=True)["seconds"]
        yield Row("… with pycaputo as shipped", against(shipped, own), shipped / own, at_least=10)
        yield Row("… with dgfrac choosing its steps", against(peer, adaptive), peer / adaptive)
        yield Row("… with dgfrac compiling its forms", against(peer, cold), peer / cold)


def _seconds(works: list[Any], wanted: float) -> tuple[float, ...]:
    seconds, reached = zip(*race(*works), strict=True)
    if max(reached) > wanted:
        raise RuntimeError(f"The errors {reached} do not all meet {wanted:.0e}.")
    return seconds

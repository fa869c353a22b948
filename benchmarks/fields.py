"""Two coupled fields against one of them alone, each under `Adaptive`."""

from collections.abc import Callable, Iterator
from typing import Any

import ufl

import dgfrac
from benchmarks.measuring import Row, against, race
from benchmarks.reduced import afresh

CLOSED = dgfrac.Neumann(0)


def hill(x: Any) -> Any:
    return 0.1 + 0.8 * ufl.exp(-20 * sum((entry - 0.4) ** 2 for entry in x))


def decay() -> tuple[dgfrac.Problem, dgfrac.Coupled]:
    parent = dgfrac.Problem(dgfrac.Caputo(0.8), reaction=lambda u: 3 * u, initial=hill)
    daughter = dgfrac.Problem(dgfrac.Caputo(0.6), diffusion=0.5, source=lambda parent: 3 * parent)
    return parent, dgfrac.Coupled(parent=parent, daughter=daughter)


def competition() -> tuple[dgfrac.Problem, dgfrac.Coupled]:
    def species(order: float, source: Callable[..., Any], initial: Any) -> dgfrac.Problem:
        return dgfrac.Problem(
            dgfrac.Caputo(order), diffusion=0.01, source=source, initial=initial, boundary=CLOSED
        )

    alone = species(0.8, lambda u: 3 * u * (1 - u), hill)
    first = species(0.8, lambda u, second: 3 * u * (1 - u - second / 2), hill)
    second = species(0.7, lambda u, first: 3 * u * (1 - u - first / 2), lambda x: 1 - hill(x))
    return alone, dgfrac.Coupled(first=first, second=second)


def compared(what: str, problems: tuple[Any, Any], domain: dgfrac.Domain, degree: int) -> Row:
    def solve(problem: Any) -> dgfrac.Solution:
        return dgfrac.solve(problem, domain, dgfrac.Adaptive(1, 1e-5), space=dgfrac.SIPG(degree))

    works = [afresh(solve, problem) for problem in problems]
    for each in works:  # The first run compiles.
        each()
    (one, _), (two, _) = race(*works)
    return Row(f"two fields ÷ one, {what}", against(two, one), two / one, at_most=3)


def rows() -> Iterator[Row]:
    rod, square = dgfrac.interval(0, 1, 100), dgfrac.rectangle((0, 0), (1, 1), (32, 32))
    yield compared("decay chain, 100 cells of degree 2", decay(), rod, 2)
    yield compared("competing species, 100 cells of degree 2", competition(), rod, 2)
    yield compared("decay chain, 2,048 triangles", decay(), square, 1)
    yield compared("competing species, 2,048 triangles", competition(), square, 1)

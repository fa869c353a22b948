"""How the time grows with the rows of a table in t. Ten times the rows may cost 13 times as much.

A closed rod is fed by a noisy series, so that its total is the fractional integral of the table,
which is known exactly. Each run must meet its tolerance.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

import dgfrac
from benchmarks.measuring import Row, against, race, require_agreement

ORDER, TOLERANCE, COUNTS = 0.7, 1e-5, (100, 1_000, 10_000)


def total(domain: dgfrac.Domain, count: int) -> None:
    times = np.linspace(0, 1, count)
    values = 1 + np.sin(7 * times) + 0.1 * np.random.default_rng(0).normal(size=count)
    table = dgfrac.Table(times, values)
    problem = dgfrac.Problem(
        dgfrac.Caputo(ORDER), source=lambda x, t: 2 * x[0] * table(t), boundary=dgfrac.Neumann(0)
    )
    solution = dgfrac.solve(problem, domain, dgfrac.Adaptive(1, TOLERANCE))
    kinks = np.diff(np.diff(values) / np.diff(times), prepend=0)
    exact = values[0] / math.gamma(1 + ORDER)
    exact += kinks @ (1 - times[:-1]) ** (1 + ORDER) / math.gamma(2 + ORDER)
    require_agreement(solution.total(), np.array([exact]), 2 * TOLERANCE)


def rows() -> Iterator[Row]:
    domain = dgfrac.interval(0, 1, 20)
    total(domain, 2)  # This compiles the forms.
    seconds = [best for best, _ in race(*(partial(total, domain, count) for count in COUNTS))]
    for (few, short), (many, long) in pairwise(zip(COUNTS, seconds, strict=True)):
        what = f"a noisy table of {many:,} rows against {few:,}, `Adaptive(1, {TOLERANCE:g})`"
        yield Row(what, against(long, short), long / short, at_most=13)

"""The time schemes against each other: error for the time spent, and long runs."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import erfcx

import dgfrac
from benchmarks import example
from benchmarks.example import ORDER
from benchmarks.measuring import Row, against, race
from dgfrac import L1, Adaptive, Alikhanov, Caputo, Graded, Radau

PLOT = Path("results/work_precision.png")
POINTS, TIMES = np.linspace(0, math.pi, 41), np.linspace(0.1, 1, 10)
LADDERS: dict[str, list[tuple[Any, Any]]] = {
    "L1": [(Graded(1, 4**n), L1()) for n in range(2, 8)],
    "Alikhanov": [(Graded(1, 4**n), Alikhanov()) for n in range(2, 7)],
    "Radau(4)": [(Graded(1, 2**n), Radau(4)) for n in range(3, 9)],
    "Adaptive": [(Adaptive(1, 10.0**-n), None) for n in range(2, 11)],
}


def error(times: Any, scheme: Any) -> float:
    """The largest error of Example 1 at ten times, on a mesh that adds less than 1e-10."""
    solution = dgfrac.solve(
        example.PROBLEM, example.domain(1, 8), times, space=dgfrac.SIPG(7), scheme=scheme,
        save_at=TIMES, progress=False,
    )  # fmt: skip
    return abs(solution.sample(POINTS) - np.outer(TIMES**ORDER + TIMES**3, np.sin(POINTS))).max()


def plot_work_and_precision() -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for name, ladder in LADDERS.items():
        seconds, errors = zip(*race(*(partial(error, *rung) for rung in ladder)), strict=True)
        axes.loglog(seconds, errors, "o-", label=name)
    axes.set(xlabel="seconds", ylabel="largest error", title=f"Example 1, α = {ORDER}")
    axes.grid(alpha=0.3)
    axes.legend()
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=110)


def adaptive_against_l1(wanted: float = 1e-6) -> Row:
    steps = 1000
    while (reached := error(Graded(1, steps), L1())) > wanted:
        steps = math.ceil(1.01 * steps * (reached / wanted) ** (1 / (2 - ORDER)))
    tolerance = wanted / 2  # The solution's size is 2.
    (slow, _), (fast, reached) = race(
        partial(error, Graded(1, steps), L1()), partial(error, Adaptive(1, tolerance), None)
    )
    if reached > wanted:
        raise RuntimeError(f"Adaptive reached only {reached:.1e}.")
    what = f"L1 ({steps:,} steps) ÷ Adaptive: Example 1 to error {wanted:.0e}"
    return Row(what, against(slow, fast), slow / fast, at_least=20)


def long_decay() -> Row:
    closed = dgfrac.Neumann(0.0)
    problem = dgfrac.Problem(Caputo(0.5), reaction=lambda u: u, initial=1.0, boundary=closed)
    times = np.geomspace(1e-6, 1e6, 49)
    solution = dgfrac.solve(problem, example.domain(1, 2), Adaptive(1e6, 1e-6), save_at=times)
    reached = abs(solution.sample([1.0])[:, 0] - erfcx(np.sqrt(times))).max()
    measured = f"error {reached:.0e}, {solution.stats.rejected_steps} more rejected"
    what = "steps for a decay from t = 1e-6 to 1e6 at tolerance 1e-6"
    return Row(what, measured, solution.stats.steps, at_most=150)


def rows() -> Iterator[Row]:
    yield adaptive_against_l1()
    yield long_decay()
    plot_work_and_precision()

"""`Adaptive` on nonlinear problems and a moving source, against the released code."""

import math
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import dgfrac
from benchmarks.cases import CASES, Case, timed
from benchmarks.measuring import Row, against, race
from benchmarks.released import side_by_side
from dgfrac import Adaptive, Alikhanov, Graded, Radau

# The name, its description, the repeats, and the least gain.
TARGETS = [
    ("D", "1D Allen–Cahn to 1e-10", 3, 10),
    ("E", "2D Allen–Cahn to 1e-4", 1, 8),
    ("moving", "2D diffusion with a moving source to 1e-6", 2, 4),
]
FIXED = [(Alikhanov(), 1.5), (Radau(2), 2), (Radau(3), 2.5)]  # each with its grading


def unknowns(case: Case, domain: dgfrac.Domain, times: Any, scheme: Any = None) -> np.ndarray:
    """All of them at each saved time. A few points would miss the fronts, where errors peak."""
    with warnings.catch_warnings(action="ignore", category=dgfrac.AccuracyWarning):
        return np.array([level.state for level in case.solve(domain, times, scheme=scheme)])


def fewest_steps(case: Case, scheme: Any, grading: float, exact: np.ndarray) -> int:
    """Those that meet the tolerance, to within a tenth."""
    domain, steps = case.domain(), 8
    while True:
        try:
            found = unknowns(case, domain, Graded(case.end, steps, grading), scheme)
        except dgfrac.SolveError:
            steps += steps // 2
            continue
        if (excess := abs(found - exact).max() / case.tolerance) <= 1:
            return steps
        steps = math.ceil(steps * max(excess ** (0.4 / scheme.stages), 1.1))


def against_fixed_steps(case: Case, exact: np.ndarray) -> Row:
    """The fixed steps get a search for their count, which a user would not have."""
    domain, error = case.domain(), case.tolerance
    levels = [Graded(case.end, fewest_steps(case, *each, exact), each[1]) for each in FIXED]
    works = [
        partial(unknowns, case, domain, times, s)
        for times, (s, _) in zip(levels, FIXED, strict=True)
    ]
    (ours, _), *others = race(partial(unknowns, case, domain, None), *works)
    best = min(range(len(FIXED)), key=lambda i: others[i][0])
    name = (
        f"{type(FIXED[best][0]).__name__} ({FIXED[best][0].stages} × {levels[best].steps} stages)"
    )
    what = f"best fixed steps, {name} ÷ Adaptive: E to error {error:.0e}"
    return Row(what, against(others[best][0], ours), others[best][0] / ours, at_least=1)


def rows() -> Iterator[Row]:
    steps = rejected = 0
    for name, description, repeats, gain in TARGETS:
        case = CASES[name]
        released, present = side_by_side(timed, name, None, repeats)
        exact = unknowns(
            case, case.domain(), Adaptive(case.end, case.tolerance / 100, reduced=False)
        )
        error = abs(unknowns(case, case.domain(), None) - exact).max()
        if error > 2 * case.tolerance:  # Each solution is of size 1 at its largest.
            raise RuntimeError(f"{name} has an error of {error:.1e}, so no ratio means anything.")
        seconds = released["seconds"], present["seconds"]
        measured = f"{against(*seconds)}, error {error:.0e}"
        what = f"released ÷ present: {name}, {description}"
        yield Row(what, measured, seconds[0] / seconds[1], at_least=gain)
        steps, rejected = steps + present["steps"], rejected + present["rejected_steps"]
        if name == "E":
            yield against_fixed_steps(case, exact)
    share = 100 * rejected / (steps + rejected)
    yield Row(
        "rejected attempts in these, %", f"{rejected} of {steps + rejected}", share, at_most=15
    )

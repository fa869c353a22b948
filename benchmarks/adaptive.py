"""`Adaptive` on problems that no reduced basis serves, against the released code."""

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
    ("moving", "2D diffusion with a moving source to 1e-6", 1, 4),
]
FIXED = [(Alikhanov(), 1.5), (Radau(2), 2), (Radau(3), 2.5)]  # each with its grading
COARSE_CELLS = 10  # Errors in time hardly depend on the mesh, so the steps are sought on this one.


def samples(case: Case, domain: dgfrac.Domain, times: Any, scheme: Any = None) -> np.ndarray:
    """The last solution at the points that `timed` reports."""
    diagonal = np.outer(np.linspace(0.013, 0.987, 41), np.ones(domain.mesh.geometry.dim))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dgfrac.AccuracyWarning)
        return case.solve(domain, times, scheme=scheme).sample(diagonal)[-1]


def reference(case: Case, domain: dgfrac.Domain) -> np.ndarray:
    return samples(case, domain, Adaptive(case.end, case.tolerance / 100))


def fewest_steps(case: Case, scheme: Any, grading: float, wanted: float) -> int:
    """To within a fifth."""
    domain, steps = case.domain(COARSE_CELLS), 8
    exact = reference(case, domain)
    while True:
        try:
            reached = abs(samples(case, domain, Graded(case.end, steps, grading), scheme) - exact)
        except dgfrac.SolveError:
            steps *= 2
            continue
        if reached.max() <= wanted:
            return steps
        steps = math.ceil(steps * max((reached.max() / wanted) ** (0.4 / scheme.stages), 1.2))


def against_fixed_steps(case: Case) -> Row:
    """The fixed steps get a search for their count, which a user would not have."""
    domain, error = case.domain(), case.tolerance
    levels = [Graded(case.end, fewest_steps(case, *each, error), each[1]) for each in FIXED]
    works = [
        partial(samples, case, domain, times, s)
        for times, (s, _) in zip(levels, FIXED, strict=True)
    ]
    (ours, _), *others = race(partial(samples, case, domain, None), *works)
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
        error = abs(present["samples"] - reference(case, case.domain())).max()
        if error > 2 * case.tolerance:  # Each solution is of size 1 at its largest.
            raise RuntimeError(f"{name} has an error of {error:.1e}, so no ratio means anything.")
        seconds = released["seconds"], present["seconds"]
        measured = f"{against(*seconds)}, error {error:.0e}"
        what = f"released ÷ present: {name}, {description}"
        yield Row(what, measured, seconds[0] / seconds[1], at_least=gain)
        steps, rejected = steps + present["steps"], rejected + present["rejected_steps"]
        if name == "E":
            yield against_fixed_steps(case)
    share = 100 * rejected / (steps + rejected)
    yield Row(
        "rejected attempts in these, %", f"{rejected} of {steps + rejected}", share, at_most=15
    )

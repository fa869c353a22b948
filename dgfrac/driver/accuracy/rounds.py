"""The rounds of `Refined`: solve, estimate, mark and refine."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from dgfrac.driver.accuracy.comparison import (
    Estimates,
    compare,
    later_levels,
    reported,
    require_own_method,
    time_tolerance_for,
)
from dgfrac.driver.accuracy.record import Record
from dgfrac.driver.checkpoints.checkpoint import Checkpoint
from dgfrac.driver.solution import Solution
from dgfrac.driver.task import Task
from dgfrac.errors import InputError, SolveError
from dgfrac.mesh.domain import Domain, as_domain
from dgfrac.mesh.probes import Probes
from dgfrac.refinement.limits import Limits, cell_count
from dgfrac.refinement.marking import mark, overshoots, worst_error
from dgfrac.refinement.meshes import refined
from dgfrac.refinement.refined import Refined
from dgfrac.space.binding import about
from dgfrac.space.data.unresolved import silently

_FIRST_ERROR = 1e-2  # expected of the user's mesh
_SMOOTHING_ROUNDS = 3  # At a true jump the wiggles never go.
# A mesh that is far too coarse can make Newton's method fail, and a finer one is then worth a try.
_RETRIES, _RETRY_PIECES, _RETRY_BELOW = 2, 4.0, 500  # the last in cells


class Refinement(NamedTuple):
    """The mesh that meets a tolerance.

    Attributes:
        errors: Each field's estimated error on it.
        solution: That of the task on it, if the last round happened to give one.
    """

    domain: Domain
    errors: dict[str, float]
    solution: Solution | None = None


class _Round(NamedTuple):
    solution: Solution
    estimates: Estimates
    error: float
    is_the_answer: bool


def refine(
    task: Task,
    domain: Any,
    space: Refined,
    checkpoint: Checkpoint | None = None,
    *,
    wants_solution: bool = False,
) -> Refinement:
    """Find a mesh on which the task meets the tolerance. Collective.

    Args:
        checkpoint: The rounds are recorded beside it, and go on from that record.
        wants_solution: Whether a round that is likely to be the last should solve the task as it
            is stated, rather than as loosely as will do.
    """
    require_own_method(task.problem, "space")
    first = as_domain(domain)
    with about("at"):
        Probes(first.dg_space(0), space.at)
    record = Record(checkpoint, first, space)
    domain = record.replayed()
    if record.errors:
        return Refinement(domain, record.errors)

    limits, expected = Limits(space), _FIRST_ERROR
    best: _Round | None = None
    retries, smoothing = _RETRIES, _SMOOTHING_ROUNDS
    while True:
        likely_last = wants_solution and expected <= space.tolerance
        tolerance = time_tolerance_for(max(expected, space.tolerance), best and best.estimates)
        try:
            this = _round(task, domain, space, tolerance, as_stated=likely_last)
        except SolveError as error:
            if retries and cell_count(domain) < _RETRY_BELOW:
                retries, pieces = retries - 1, np.full(cell_count(domain), _RETRY_PIECES)
                domain = record.add(refined(first, domain, pieces), pieces)
                continue
            if best is None:
                raise
            raise _shortfall(space, best, f"the run on a finer mesh failed. {error}") from error
        best = this if best is None or this.error <= max(best.error, space.tolerance) else best
        estimates = list(this.estimates.values())
        if this.error <= space.tolerance:
            if not smoothing or not overshoots(estimates, domain, space.tolerance):
                record.finish(errors := reported(this.estimates))
                return Refinement(domain, errors, this.solution if this.is_the_answer else None)
            smoothing -= 1
        marking = mark(estimates, domain, space)
        if obstacle := limits.obstacle(domain, estimates, marking, len(this.solution)):
            if this.error > space.tolerance:
                raise _shortfall(space, best, obstacle)
            record.finish(errors := reported(this.estimates))
            return Refinement(domain, errors)
        with _keeping(best.solution):
            domain = record.add(refined(first, domain, marking.pieces), marking.pieces)
        expected = marking.error


def _round(
    task: Task, domain: Domain, space: Refined, tolerance: float, *, as_stated: bool
) -> _Round:
    """Solve with this tolerance in time, and estimate the error in space."""
    # With "all", the stated tolerance decides which times are saved.
    as_stated = isinstance(task.save_at, str) or (as_stated and task.time_tolerance <= tolerance)
    solved = task if as_stated else task.with_time_tolerance(tolerance)
    with warnings.catch_warnings(record=True, action="always") as caught, silently():
        solution = solved.solve(domain, space.method)
    estimates = compare(solved, later_levels(solution), tolerance, space.tolerance, space.at)
    solution.space_errors = reported(estimates)
    # Warnings reach the user from a run of their own.
    is_quiet = not domain.comm.allreduce(len(caught))
    error = worst_error(list(estimates.values()), domain.comm)
    return _Round(solution, estimates, error, solved is task and is_quiet)


def _shortfall(space: Refined, best: _Round, reason: str) -> SolveError:
    error = SolveError(
        f"The tolerance of {space.tolerance:g} in space cannot be met, because {reason} The least "
        f"error reached is about {best.error:.2g}, on {cell_count(best.solution.domain)} cells. "
        "This error's `solution` holds that run.",
        best.solution.last.t,
    )
    error.solution = best.solution
    return error


@contextmanager
def _keeping(solution: Solution) -> Iterator[None]:
    """Hand over the work so far, if the mesh turns out to be one that cannot be refined."""
    try:
        yield
    except InputError as error:
        error.solution = solution
        raise

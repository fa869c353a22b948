"""`fit`: the values of a model's parameters that best explain measurements."""

import inspect
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI
from tqdm import tqdm

from dgfrac.errors import FitWarning, InputError, warn
from dgfrac.fitting import diagnostics
from dgfrac.fitting.classical import classical_limits, classical_search
from dgfrac.fitting.forward import TRIAL_FAILURES, Forward, Tally, end_of
from dgfrac.fitting.measurements import Measurements
from dgfrac.fitting.misfit import Misfit, Residuals
from dgfrac.fitting.observer import Quantity
from dgfrac.fitting.parameters import Free, Parameters
from dgfrac.fitting.result import Fit
from dgfrac.fitting.search import Search
from dgfrac.mesh.domain import Domain, as_domain
from dgfrac.mesh.probes import Probes
from dgfrac.model.problem import Problem
from dgfrac.space.methods import NIPG, InteriorPenalty
from dgfrac.time.levels import Adaptive, Times
from dgfrac.time.step import SAME_TIME
from dgfrac.time.stepper import Scheme

_TOLERANCE, _TIGHTEST = 1e-5, 1e-10
_TAIL_TOLERANCE = 1e-3  # of the smallest value, for logarithms


def fit(
    model: Callable[..., Problem],
    domain: Domain | Mesh,
    data: Measurements,
    free: Free,
    *,
    times: Times | None = None,
    space: InteriorPenalty | None = None,
    scheme: Scheme | None = None,
    residuals: Residuals = "plain",
    quantity: Quantity = "resident",
    compare_classical: bool = False,
    check_accuracy: bool = True,
    petsc_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Fit:
    """Fit a model's parameters to measurements by least squares. Collective.

    Args:
        model: A function that takes the free parameters by name and returns a `Problem`.
        domain: A domain, or a DOLFINx mesh with ghost cells.
        data: The measurements.
        free: For each parameter's name a start, or (start, min, max) with None for no bound.
        times: The levels, as for `solve`. By default they adapt, up to the last measurement.
        space, scheme, petsc_options: As for `solve`.
        residuals: "plain", or "log" to fit logarithms, which gives tails their weight.
        quantity: What was measured: "resident" for u, or "flux" for the flux-averaged
            u − (κ∇u·v)/|v|² of an effluent.
        compare_classical: Whether to fit the model with order 1 as well, unless it has no other.
        check_accuracy: Whether to solve with one degree more, and with halved steps, and to warn
            if either would change the result.
        progress: Whether a long fit counts its solves on a terminal.

    Raises:
        InputError: Something given cannot be used.
        SolveError: The solve fails with the start values. Later failures do not end the fit.
    """
    domain, parameters = as_domain(domain), Parameters.checked(free)
    _check_model(model, parameters)
    misfit = _checked_misfit(domain, data, residuals, parameters)
    if quantity not in ("resident", "flux"):
        raise InputError(f"quantity must be 'resident' or 'flux', not {quantity!r}.")
    times = _checked_times(times, misfit)
    shown = progress and domain.comm.rank == 0 and sys.stderr is not None and sys.stderr.isatty()
    layout = "Fitting: {n} solves [{elapsed}]"
    with tqdm(disable=not shown, delay=2, leave=False, bar_format=layout) as counter:
        tally = Tally(show=counter.update)
        space = NIPG() if space is None else space
        forward = Forward(model, domain, data, quantity, times, space, scheme, petsc_options, tally)
        search = Search(forward, misfit, parameters)
        result = _finished(search, check_accuracy)
        result = replace(result, warnings=(*diagnostics.about_data(misfit), *result.warnings))
        if compare_classical and any(term.order < 1 for term in result.problem.derivative.terms):
            result = _with_classical(result, search, check_accuracy)
    classical = result.classical.warnings if result.classical else ()
    for words in (*result.warnings, *(f"In the classical fit: {words}" for words in classical)):
        warn(words, FitWarning)
    return result


def _finished(search: Search, check_accuracy: bool) -> Fit:
    converged = search.run()
    forward, misfit, parameters = search.forward, search.misfit, search.parameters
    values, modelled, linear = search.point.values, search.point.modelled, search.linearization
    scatter = misfit.scatter(modelled, linear.rank) if misfit.data.sigma is None else 1.0
    stderr, correlation = linear.errors(scatter)
    words = [
        *search.trials.warnings,
        *diagnostics.about_search(search, converged=converged),
        *diagnostics.about_parameters(search, stderr),
        *(diagnostics.about_discretisation(search, stderr) if check_accuracy else ()),
    ]
    residuals = np.full(len(modelled), np.nan)
    residuals[misfit.used] = misfit.unweighted(modelled)
    bounds = parameters.on_bound(values)
    return Fit(
        values=parameters.named(np.where(np.isnan(bounds), values, bounds)),
        stderr=parameters.named(stderr),
        correlation=correlation,
        rms=misfit.rms(modelled),
        aic=misfit.aic(modelled, len(parameters)),
        fitted=modelled,
        residuals=residuals,
        converged=converged,
        warnings=tuple(words),
        solves=forward.tally.solves,
        problem=forward.problem(parameters.named(values)),
        _forward=forward,
        _misfit=misfit,
    )


def _with_classical(result: Fit, search: Search, check_accuracy: bool) -> Fit:
    fits, failures = [], []
    for limit in classical_limits(result.problem):
        search.forward.tally.solves = 0
        try:
            fits.append(_finished(classical_search(search, limit), check_accuracy))
        except TRIAL_FAILURES as error:
            failures.append(f"A classical fit failed. {error}")
    best = min(fits, key=lambda fit: fit.aic, default=None)
    return replace(result, classical=best, warnings=(*result.warnings, *failures))


def _check_model(model: Callable[..., Problem], parameters: Parameters) -> None:
    if not callable(model):
        raise InputError(
            "model must be a function that takes the free parameters and returns a Problem, as in "
            f"lambda order: Problem(Caputo(order)), not a {type(model).__name__}."
        )
    try:
        inspect.signature(model).bind(**parameters.named(parameters.start))
    except TypeError as error:
        raise InputError(
            f"The model cannot be called with {', '.join(parameters.names)}: {error}. It must take "
            "each free parameter by name, and have defaults for its others."
        ) from None


def _checked_misfit(
    domain: Domain, data: Measurements, residuals: Residuals, parameters: Parameters
) -> Misfit:
    if not isinstance(data, Measurements):
        raise InputError(
            "data must be Measurements(t=…, x=…, value=…) or Measurements.read(path), not a "
            f"{type(data).__name__}."
        )
    bounds = parameters.names, parameters.start, parameters.lower, parameters.upper
    _require_same_everywhere(domain.comm, data.t, data.value, data.sigma, *bounds)
    dim, given = domain.mesh.geometry.dim, data.points.shape[1]
    if given < dim or data.points[:, dim:].any():
        raise InputError(
            f"The measurements have the coordinates {', '.join('xyz'[:given])}, but the domain has "
            f"{', '.join('xyz'[:dim])}. Give the same."
        )
    try:
        Probes(domain.dg_space(0), np.unique(data.points[:, :dim], axis=0))
    except InputError as error:
        raise InputError(f"A measurement is out of place. {error}") from None
    misfit = Misfit(data, residuals)
    if misfit.count <= len(parameters):
        usable = " positive ones" if misfit.count < len(data) else ""
        raise InputError(
            f"A fit needs more measurements than free parameters, but has {misfit.count}{usable} "
            f"for {len(parameters)}. Add data, or keep some parameters fixed."
        )
    return misfit


def _require_same_everywhere(comm: MPI.Comm, *given: Any) -> None:
    same = all(map(np.array_equal, given, comm.bcast(given)))
    if not comm.allreduce(same, MPI.LAND):
        raise InputError(
            "The measurements or the free parameters differ between ranks. Give every rank the "
            "same; random numbers need a seed."
        )


def _checked_times(times: Times | None, misfit: Misfit) -> Times:
    last = float(misfit.data.t.max())
    if times is None:
        if not last:
            raise InputError("Every measurement is at t = 0. Add later ones, or give times.")
        tail = misfit.measured.min() / misfit.measured.max() if misfit.logarithmic else 1.0
        return Adaptive(last, float(np.clip(_TAIL_TOLERANCE * tail, _TIGHTEST, _TOLERANCE)))
    if last > end_of(times) * (1 + SAME_TIME):
        raise InputError(
            f"The measurements go on to t = {last:.15g}, but the time levels end at "
            f"{end_of(times):.15g}. Make the end later, and check that the units agree."
        )
    return times

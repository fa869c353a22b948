"""What a user has to know before trusting a fit."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from dgfrac.arrays import Array
from dgfrac.fitting.estimate import Estimate
from dgfrac.fitting.experiment import Experiment
from dgfrac.fitting.forward import TRIAL_FAILURES
from dgfrac.fitting.misfit import Misfit
from dgfrac.fitting.replay import Replay, halved
from dgfrac.fitting.search import Search
from dgfrac.time.levels import Adaptive

SMALL = 1e-4  # a relative change that does not matter, however exact the data are
_MATTERS = 0.5  # of a standard error, or of the residuals' scatter
_UNLIKELY = 1e-3
_DISTINCT = 3.0  # standard errors

type Finer = Callable[[Experiment, Replay], tuple[Experiment, Replay]]


def about_data(misfit: Misfit) -> Iterator[str]:
    if left_out := len(misfit) - misfit.count:
        yield (
            f"Left out {left_out} of {len(misfit)} measurements, because a value of 0 or less "
            "has no logarithm."
        )


def about_search(search: Search) -> Iterator[str]:
    misfit, modelled = search.misfit, search.point.modelled
    if not search.converged:
        yield (
            "The search stopped before it reached a minimum, so these are only the best values "
            "found. Try other starts, closer bounds or finer time levels."
            + (f" A trial failed {search.failure}" if search.failure else "")
        )
    typical = np.median(misfit.measured) if misfit.logarithmic else np.mean(misfit.measured)
    if np.ptp(misfit.measured) and misfit.cost(modelled) > misfit.cost(0 * modelled + typical):
        yield "The fit is no better than a constant. Check the units, or try other starts."
    if misfit.logarithmic and (count := int((modelled[misfit.used] < misfit.measured / 100).sum())):
        yield (
            f"At {count} of the measurements the model is below a hundredth of the value, so their "
            "logarithms rule the fit. Leave out values that are only noise, or change the model."
        )
    if misfit.weighted:
        rank = search.point.linearization.rank
        if special.chdtrc(misfit.count - rank, misfit.cost(modelled)) < _UNLIKELY:
            yield (
                f"The residuals are {misfit.scatter(modelled, rank):.3g} times as large as sigma "
                "says. Either the model does not fit, or sigma and the standard errors are too "
                "small by that factor."
            )


def about_parameters(estimate: Estimate) -> Iterator[str]:
    search, stderr = estimate.search, estimate.stderr
    parameters, values, linear = search.parameters, search.point.values, search.point.linearization
    bounds = parameters.on_bound(values)
    for index, name in enumerate(parameters.names):
        if linear.idle[index]:
            yield (
                f"The data cannot determine {name}: near {values[index]:.6g} it has no effect on "
                "the modelled values. Check that the model uses it, or try another start."
            )
        elif np.isfinite(bounds[index]):
            given = bounds[index] in (search.given.lower[index], search.given.upper[index])
            reason = "" if given else ", beyond which the model refuses it"
            yield (
                f"{name} ended on its bound {bounds[index]:g}{reason}, so its standard error is "
                "only a guide."
            )
        elif np.inf > stderr[index] > abs(values[index]) / 2:
            yield (
                f"The data hardly determine {name}: {values[index]:.3g} is less than two standard "
                f"errors of {stderr[index]:.2g}."
            )
    if linear.entangled.any():
        names = ", ".join(np.array(parameters.names)[linear.entangled])
        yield (
            f"The data cannot determine {names} separately, since a change in one can be undone "
            "by the others. Keep one of them fixed."
        )


def about_rivals(estimate: Estimate, searches: Sequence[Search]) -> Iterator[str]:
    """Name a minimum from another start that lies elsewhere and fits about as well."""
    values, variance = estimate.point.values, estimate.variance * estimate.widening.max() ** 2
    distance = np.maximum(_DISTINCT * estimate.stderr, SMALL * np.abs(values))
    for other in sorted(searches, key=lambda search: search.point.cost):
        as_good = other.point.cost - estimate.point.cost < _DISTINCT**2 * variance
        if as_good and (np.abs(other.point.values - values) > distance).any():
            yield (
                f"Another start led to {other.parameters.in_words(other.point.values)}, which fits "
                "about as well. The data cannot choose between the two."
            )
            return


def check_discretisation(estimate: Estimate) -> None:
    """Solve once more in space and once more in time, both finer, and warn if it matters."""
    forwards = [each.forward for each in estimate.search.experiments]
    if any(forward.space is not None for forward in forwards):
        _compare(
            estimate,
            lambda experiment, replay: (_with_higher_degree(experiment), replay),
            "The mesh is too coarse for the fitted values",
            "one degree more",
            "Use more cells or a higher degree.",
        )
    adaptive = all(isinstance(forward.times, Adaptive) for forward in forwards)
    _compare(
        estimate,
        lambda experiment, replay: (experiment, replace(replay, levels=halved(replay.levels))),
        "The time steps are too long for the fitted values",
        "halving the steps",
        "Use a smaller tolerance." if adaptive else "Take more steps, or give a tolerance.",
    )


def _with_higher_degree(experiment: Experiment) -> Experiment:
    if (method := experiment.forward.space) is None:  # A Variational model brings its own space.
        return experiment
    return experiment.with_forward(space=replace(method, degree=method.degree + 1))


def _compare(estimate: Estimate, finer: Finer, fault: str, change: str, remedy: str) -> None:
    search, point = estimate.search, estimate.point
    values, pieces = search.parameters.with_fixed(point.values), []
    try:
        for each, replay in map(finer, search.experiments, search.trials.replays):
            pieces.append(
                each.modelled(each.forward.replay(each.arguments(values), replay), values)
            )
    except TRIAL_FAILURES as error:
        estimate.warnings.append(
            f"The accuracy could not be checked, because {change} makes the solve fail: {error}"
        )
        return
    difference = search.misfit(np.concatenate(pieces)) - point.residuals
    estimate.solver_error = max(estimate.solver_error, float(np.linalg.norm(difference)))
    if effect := _effect(estimate, difference):
        estimate.warnings.append(f"{fault}: {change} {effect}. {remedy}")


def _effect(estimate: Estimate, difference: Array) -> str:
    """What a change in the residuals does to the fit, if it matters."""
    bounds, point, stderr = estimate.search.parameters, estimate.point, estimate.stderr
    shifted = point.values + point.linearization.shift(difference)
    shifts = np.abs(bounds.inside(shifted) - point.values)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.nan_to_num(shifts / np.maximum(_MATTERS * stderr, SMALL * np.abs(shifted)))
    if ratios.max(initial=0) > 1:
        worst = int(ratios.argmax())
        return (
            f"would move {bounds.names[worst]} by about {shifts[worst]:.2g}, against a standard "
            f"error of {stderr[worst]:.2g}"
        )
    length, noise = np.linalg.norm(difference), np.sqrt(point.cost)
    if length > max(_MATTERS * noise, SMALL * point.misfit.size(point.modelled)):
        return f"changes the curve by {length / noise if noise else np.inf:.2g} times the residuals"
    return ""

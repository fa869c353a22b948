"""What a user has to know before trusting a fit."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from dgfrac.arrays import Array
from dgfrac.fitting.forward import TRIAL_FAILURES
from dgfrac.fitting.misfit import Misfit
from dgfrac.fitting.replay import halved
from dgfrac.fitting.search import Search
from dgfrac.time.levels import Adaptive

_MATTERS = 0.5  # of a standard error, or of the residuals' scatter
_SMALL = 1e-4  # a relative change that does not matter, however exact the data are
_UNLIKELY = 1e-3


def about_data(misfit: Misfit) -> Iterator[str]:
    if left_out := len(misfit.data) - misfit.count:
        yield (
            f"Left out {left_out} of {len(misfit.data)} measurements, because a value of 0 or less "
            "has no logarithm."
        )


def about_search(search: Search, *, converged: bool) -> Iterator[str]:
    misfit, modelled = search.misfit, search.point.modelled
    if not converged:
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
    if misfit.data.sigma is not None:
        rank = search.linearization.rank
        if special.chdtrc(misfit.count - rank, misfit.cost(modelled)) < _UNLIKELY:
            yield (
                f"The residuals are {misfit.scatter(modelled, rank):.3g} times as large as sigma "
                "says. Either the model does not fit, or sigma and the standard errors are too "
                "small by that factor."
            )


def about_parameters(search: Search, stderr: Array) -> Iterator[str]:
    parameters, values, linear = search.parameters, search.point.values, search.linearization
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


def about_discretisation(search: Search, stderr: Array) -> Iterator[str]:
    """Solve once more in space and once more in time, both finer, and see if it matters."""
    forward, replay = search.forward, search.trials.replay
    values = search.parameters.named(search.point.values)
    levels = replace(replay, levels=halved(replay.levels))
    yield from _compared(
        search,
        stderr,
        lambda: forward.with_higher_degree().replay(values, replay),
        "The mesh is too coarse for the fitted values",
        "one degree more",
        "Use more cells or a higher degree.",
    )
    yield from _compared(
        search,
        stderr,
        lambda: forward.replay(values, levels),
        "The time steps are too long for the fitted values",
        "halving the steps",
        "Use a smaller tolerance."
        if isinstance(forward.times, Adaptive)
        else "Take more steps, or give a tolerance.",
    )


def _compared(
    search: Search, stderr: Array, finer: Callable[[], Array], fault: str, change: str, remedy: str
) -> Iterator[str]:
    misfit, point, linear = search.misfit, search.point, search.linearization
    try:
        modelled = finer()
    except TRIAL_FAILURES as error:
        yield f"The accuracy could not be checked, because {change} makes the solve fail: {error}"
        return
    difference = misfit(modelled) - misfit(point.modelled)
    bounds, shifted = search.parameters, point.values + linear.shift(difference)
    shifts = np.abs(bounds.inside(shifted) - point.values)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.nan_to_num(shifts / np.maximum(_MATTERS * stderr, _SMALL * np.abs(shifted)))
    if ratios.max(initial=0) > 1:
        worst = int(ratios.argmax())
        yield (
            f"{fault}: {change} would move {bounds.names[worst]} by about {shifts[worst]:.2g}, "
            f"against a standard error of {stderr[worst]:.2g}. {remedy}"
        )
        return
    size = np.linalg.norm(misfit.jacobian(modelled, modelled[:, None]))
    noise = np.linalg.norm(misfit(point.modelled))
    if np.linalg.norm(difference) > max(_MATTERS * noise, _SMALL * size):
        share = np.linalg.norm(difference) / noise if noise else np.inf
        yield f"{fault}: {change} changes the curve by {share:.2g} times the residuals. {remedy}"

"""The classical model that goes with a fractional one."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dgfrac.arrays import Array
from dgfrac.fitting.forward import TRIAL_FAILURES, Forward
from dgfrac.fitting.misfit import Misfit
from dgfrac.fitting.parameters import Parameters
from dgfrac.fitting.search import Search
from dgfrac.model.derivatives import Caputo
from dgfrac.model.problem import Problem


def classical(problem: Problem) -> Problem:
    """Keep only the terms of order 1, or if there are none, give every term that order."""
    terms = problem.derivative.terms
    kept = [term for term in terms if term.order == 1] or terms
    return replace(problem, derivative=sum(term.weight for term in kept) * Caputo(1))


def classical_search(fractional: Search) -> Search:
    """A search for those free parameters that still have an effect in the classical model."""
    given, misfit = fractional.given, fractional.misfit

    def forward(fixed: Mapping[str, float]) -> Forward:
        model = fractional.forward.model
        return replace(fractional.forward, model=lambda **v: classical(model(**{**fixed, **v})))

    # A fitted coefficient has the units of the fitted order, so the user's start may be better.
    whole = forward({})
    starts = (fractional.point.values, given.first_trial())
    start = min(starts, key=lambda values: _cost(whole, misfit, given, values))
    search = Search(whole, misfit, given.only(range(len(given)), start))
    kept = np.flatnonzero(~search.linearization.idle)
    if len(kept) == len(given):
        return search
    return Search(forward(given.named(start)), misfit, given.only(kept, start))


def _cost(forward: Forward, misfit: Misfit, parameters: Parameters, values: Array) -> float:
    try:
        return misfit.cost(forward.solve(forward.problem(parameters.named(values))))
    except TRIAL_FAILURES:
        return np.inf

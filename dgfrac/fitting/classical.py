"""The classical model that goes with a fractional one."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from dgfrac.arrays import Array
from dgfrac.fitting.forward import TRIAL_FAILURES, Forward
from dgfrac.fitting.misfit import Misfit
from dgfrac.fitting.parameters import Parameters
from dgfrac.fitting.search import Search
from dgfrac.model.derivatives import Caputo
from dgfrac.model.problem import Problem

type Limit = Callable[[Problem], Problem]


def classical_limits(problem: Problem) -> list[Limit]:
    """The ways to take the memory out of the model. A mobile–immobile one has two."""
    if any(term.order == 1 for term in problem.derivative.terms):
        return [_without_fractional_terms, _with_every_order_one]
    return [_with_every_order_one]


def _without_fractional_terms(problem: Problem) -> Problem:
    weight = sum(term.weight for term in problem.derivative.terms if term.order == 1)
    return replace(problem, derivative=weight * Caputo(1))


def _with_every_order_one(problem: Problem) -> Problem:
    """Beside a term of order 1, the others then act as retardation."""
    weight = sum(term.weight for term in problem.derivative.terms)
    return replace(problem, derivative=weight * Caputo(1))


def classical_search(fractional: Search, classical: Limit) -> Search:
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

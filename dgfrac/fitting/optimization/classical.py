"""The search for the classical model that goes with a fractional one."""

import numpy as np

from dgfrac.fitting.optimization.search import Search
from dgfrac.fitting.simulation.forward import TRIAL_FAILURES
from dgfrac.fitting.simulation.orders import Limit


def classical_search(fractional: Search, limit: Limit) -> Search:
    """A search for those free parameters that still have an effect in the classical model."""
    experiments = [each.with_model(limit.apply) for each in fractional.experiments]
    given, misfit = fractional.given, fractional.misfit
    # A fitted coefficient has the units of the fitted order, so the user's start may be better.
    candidates, failure = [], None
    for start in (fractional.point.values, given.first_trial()):
        try:
            candidates.append(Search.starting(experiments, misfit, given, start))
        except TRIAL_FAILURES as error:
            failure = error
    if failure and not candidates:
        raise failure
    search = min(candidates, key=lambda each: each.point.cost)
    kept = np.flatnonzero(~search.sloped().linearization.idle).tolist()
    return search.branch(given.only(kept, search.point.values))

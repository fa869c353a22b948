"""Choosing the formulation that suits what the user has stated."""

from typing import Any

from dgfrac.errors import InputError
from dgfrac.mesh.domain import as_domain
from dgfrac.model.problem import Problem
from dgfrac.space.formulations.base import Formulation
from dgfrac.space.formulations.single import SingleField
from dgfrac.space.methods import NIPG, InteriorPenalty


def formulate(problem: Any, domain: Any, method: Any) -> Formulation:
    """Bind a problem to a domain and a method in space. Collective."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {problem!r}.", subject="problem")
    if method is None:
        method = NIPG()
    if not isinstance(method, InteriorPenalty):
        raise InputError(
            f"space must be NIPG(degree), SIPG(degree) or IIPG(degree), not {method!r}.",
            subject="space",
        )
    return SingleField(problem, as_domain(domain), method)

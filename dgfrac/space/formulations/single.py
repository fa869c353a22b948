"""A `Problem`, discretised by an interior penalty method."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes

from dgfrac.arrays import Array
from dgfrac.errors import InputError, StepFailure
from dgfrac.mesh.domain import Domain
from dgfrac.model.problem import Problem
from dgfrac.space import timing
from dgfrac.space.assembly.constraints import Constraints, FacetConstraints
from dgfrac.space.assembly.projection import projected
from dgfrac.space.assembly.workspace import Workspace
from dgfrac.space.boundary_parts import facet_counts
from dgfrac.space.checks.guards import first_not_finite, guards, root_of_u
from dgfrac.space.formulations.base import Formulation, Guard, StorageTerm
from dgfrac.space.formulations.field import Field
from dgfrac.space.methods import InteriorPenalty
from dgfrac.space.quantities import Quantities
from dgfrac.space.weak_form import WeakForm
from dgfrac.symbolic.literals import Number
from dgfrac.time.control.stops import Events


class SingleField(Formulation):
    discontinuous = True

    def __init__(self, problem: Problem, domain: Domain, method: InteriorPenalty) -> None:
        self.weak = weak = WeakForm(problem, domain, method)
        self.domain, self.u, self.t, self.separator = domain, weak.u, weak.t, weak.separator
        self.storages = [StorageTerm(problem.derivative, weak.u * weak.w * weak.dx)]
        self.inputs, self.diffuses = weak.binder.inputs, weak.diffuses
        self.whole = Field("u", weak.u, slice(None), Quantities(weak))
        data = [each for part in weak.parts for each in part.data.values()]
        self.reacts = any(map(weak.uses_u, [weak.reaction, weak.source, *data]))

    @property
    def coercive(self) -> bool:
        return not self.weak.advects and not self.weak.uses_u(self.weak.kappa)

    def residual(self) -> ufl.Form:
        return self.weak.residual()

    def constraints(self, work: Workspace) -> Constraints | None:
        weak = self.weak
        strong = [part.facets for part in weak.parts if weak.is_strong(part)]
        if not strong:
            return None
        rows = np.minimum(facet_counts(weak.space, strong), 1.0)
        return FacetConstraints(rows, self.separator.split_form(weak.constraint()), self, work)

    def initial(self, work: Workspace) -> Array:
        weak, data = self.weak, self.weak.initial
        if isinstance(data, classes.Zero | Number):
            return np.full(work.size, data.value if isinstance(data, Number) else 0.0, dtype=float)
        self.set_time(0.0)
        return projected(data, weak.w, weak.dx)

    def events(self, end: float) -> Events:
        return timing.events_and_passages(self.weak, end)

    def switches(self, end: float) -> list[float]:
        return timing.switches(self.weak, end)

    def settings(self) -> dict[str, Any]:
        method = self.weak.method
        return {
            "method": type(method).__name__,
            "degree": method.degree,
            "penalty": "a function" if callable(method.penalty) else float(method.penalty or 1),
            "Dirichlet values": "strong" if self.weak.strong else "weak",
        }

    def guards(self) -> Sequence[Guard]:
        return guards(self.weak)

    def refresh(self) -> None:
        self.weak.refresh()

    def not_finite(self, t: float) -> Exception:
        names = [name for name in self.weak.binder.bound if name != "initial"]
        name = first_not_finite(self.weak, t, names) or "a coefficient or the penalty"
        return InputError(
            f"{name} is not finite (NaN or infinite) somewhere at t = {t:.6g}. Look for a "
            "division by zero, or a root, logarithm or power of a negative number."
        )

    def explained(self, failure: StepFailure) -> StepFailure:
        if rooted := root_of_u(self.weak):
            return StepFailure(
                f"{failure}; {rooted} holds a root, logarithm or fractional power, which has no "
                "finite slope where u reaches 0, so write ufl.max_value(u, 1e-9) for u there"
            )
        return failure

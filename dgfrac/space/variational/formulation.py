"""A `Variational` problem, as the engine sees it."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dgfrac.arrays import Array
from dgfrac.errors import InputError
from dgfrac.mesh.checks import require_supported
from dgfrac.mesh.domain import Domain, as_domain
from dgfrac.model.variational import Variational
from dgfrac.space.assembly.constraints import Constraints
from dgfrac.space.assembly.workspace import Workspace
from dgfrac.space.formulations.base import Formulation
from dgfrac.space.timing import events_of_formulas
from dgfrac.space.variational.dirichlet import NodalConstraints, require_conditions
from dgfrac.space.variational.forms import own_forms, require_unknown
from dgfrac.space.variational.subspaces import field_of
from dgfrac.space.variational.updates import Updates
from dgfrac.symbolic.events import events
from dgfrac.symbolic.literals import Number, Time
from dgfrac.symbolic.separation import Separator
from dgfrac.time.control.stops import Events


class OwnForm(Formulation):
    """It works on a copy of the user's u, and on a t of its own."""

    discontinuous = diffuses = False
    reacts = True

    def __init__(self, problem: Variational, domain: Domain | Mesh) -> None:
        require_unknown(problem)
        self._problem, self._given_domain, self._bcs = problem, domain, list(problem.bcs)
        mesh = problem.u.function_space.mesh
        _require_same_mesh(mesh, domain)
        require_conditions(self._bcs, problem.u.function_space)
        self.u, self.t = problem.u.copy(), Time(mesh, 0.0)
        self.storages, self._residual = own_forms(problem, self.u, self.t)
        self._forms = [self._residual, *(term.form for term in self.storages)]
        if any(form.integrals_by_type("interior_facet") for form in self._forms):
            self._given_domain = self.domain  # which refuses a mesh without ghost cells
        self.inputs = [*self._held_inputs(), *(bc.g for bc in self._bcs)]
        self._updates = Updates(problem.time, problem.update, self.inputs, mesh.comm)
        self.separator = Separator(self.u)
        name = "u" if problem.u.name == "f" else problem.u.name  # "f" is DOLFINx's default
        self.whole = field_of(name, self.u, slice(None), lambda: self.domain)

    @cached_property
    def domain(self) -> Domain:  # type: ignore[override]
        """Made only if it is needed, since continuous elements do without ghost cells."""
        return as_domain(self._given_domain)

    def survey(self, known: Array) -> None:
        self._updates.survey(known)
        moving = self._updates.moving
        self.separator = Separator(self.u, moving)
        self.inputs = [each for each in self.inputs if not any(each is m for m in moving)]

    def residual(self) -> ufl.Form:
        return self._residual

    def constraints(self, work: Workspace) -> Constraints | None:
        if not self._bcs:
            return None
        moves = any(bc.g is each for bc in self._bcs for each in self._updates.moving)
        return NodalConstraints(self._bcs, self.set_time if moves else None, work)

    def initial(self, work: Workspace) -> Array:
        return np.array(self._problem.u.x.array[: work.size])

    def initial_rate(self, work: Workspace) -> Array | None:
        rate = self._problem.initial_rate
        return None if rate is None else np.array(rate.x.array[: work.size])

    def events(self, end: float) -> Events:
        read = events_of_formulas(self._integrands(), self.separator, self.space.mesh, end)
        tried = self._updates.events()
        return Events([*read.switches, *tried.switches], [*read.peaks, *tried.peaks], read.kinks)

    def switches(self, end: float) -> list[float]:
        read = events(self._integrands(), end, for_switches=True)
        return [*read.switches, *self._updates.events().switches]

    def settings(self) -> dict[str, Any]:
        space = self.space
        settings = {
            "method": "Variational",
            "number of unknowns": space.dofmap.index_map.size_global * space.dofmap.index_map_bs,
        }
        if space.element.needs_dof_transformations:  # Their signs depend on the partition.
            settings["number of ranks"] = space.mesh.comm.size
        return settings

    def not_finite(self, t: float) -> Exception:
        return InputError(
            f"F or a boundary value is not finite (NaN or infinite) somewhere at t = {t:.6g}. Look "
            "for a division by zero, or a root, logarithm or power of a negative number.",
            subject="F",
        )

    def set_time(self, t: float) -> None:
        self.t.value = t
        self._updates.move_to(t)

    def close(self) -> None:
        self._updates.release()

    def _held_inputs(self) -> list[fem.Constant | fem.Function]:
        held = {id(i): i for f in self._forms for i in (*f.coefficients(), *f.constants())}
        return [i for i in held.values() if i is not self.u and not isinstance(i, Number)]

    def _integrands(self) -> list[Any]:
        return [integral.integrand() for form in self._forms for integral in form.integrals()]


def _require_same_mesh(mesh: Mesh, domain: Any) -> None:
    if not isinstance(domain, Mesh):
        domain = as_domain(domain).mesh
    if domain.ufl_domain() != mesh.ufl_domain():
        raise InputError(
            "u lives on another mesh than the one given to the solver. Give u.function_space.mesh, "
            "or make u's space on domain.mesh.",
            subject="domain",
        )
    require_supported(mesh)

"""A problem's coefficients and conditions on one mesh, in UFL."""

from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from typing import NamedTuple

import ufl
from dolfinx import fem
from ufl import classes

from dgfrac.arrays import Indices
from dgfrac.mesh.domain import Domain
from dgfrac.mesh.resources import new_function
from dgfrac.model.coefficients import Coefficient
from dgfrac.model.problem import COEFFICIENTS, Problem
from dgfrac.space import measures
from dgfrac.space.binding import Binder
from dgfrac.space.boundary_parts import boundary_measure, boundary_parts
from dgfrac.space.data.loads import Loads
from dgfrac.space.terms.membranes import Membranes
from dgfrac.space.terms.storage import Storage
from dgfrac.symbolic.literals import Expr, Time
from dgfrac.symbolic.separation import Separator, Uses
from dgfrac.symbolic.symbols import Unknown

domain_in_binding: ContextVar[Domain | None] = ContextVar("domain", default=None)
"""While coefficients are bound, their domain. A manufactured source follows its symmetry."""


class Coupling(NamedTuple):
    """The place of one field, by `name`, among `fields` that share the time `t`."""

    name: str
    fields: Mapping[str, fem.Function]
    t: Time


class BoundProblem:
    """A problem for the scalar field `u`, in the DG space of a degree. Collective.

    Setting `t.value` and the values of the `fields` evaluates its expressions elsewhere.

    Attributes:
        fields: u, and then the other fields that its coefficients may hold.
        coefficients: The UFL of each of `Problem.coefficients`.
        initial, released: The two parts of the initial data: values of u, and the density of
            what `Point`s add to the stored amount.
        dx, dS, ds: The measures, which carry the weight of a symmetry.
    """

    def __init__(
        self, problem: Problem, domain: Domain, degree: int, coupling: Coupling | None
    ) -> None:
        self.problem, self.domain, self.mesh, self.coupling = problem, domain, domain.mesh, coupling
        self.space = domain.dg_space(degree)
        self.w = ufl.TestFunction(self.space)
        if coupling is None:
            self.u, others = new_function(self.space, "u", Unknown), []
            self.binder = Binder(domain, self.u)
        else:
            self.u = coupling.fields[coupling.name]
            others = [field for field in coupling.fields.values() if field is not self.u]
            self.binder = Binder(domain, self.u, t=coupling.t, fields=coupling.fields)
        self.t, self.fields = self.binder.t, [self.u, *others]
        self.separator = Separator(self.u, others=others)

        self.quadrature_degree = measures.quadrature_degree(domain, degree)
        self.dx = measures.cell_measure(domain, degree)
        self.dS = measures.interior_measure(domain, degree)
        self.loads = Loads(self.binder, self.separator, self.dx)
        token = domain_in_binding.set(domain)
        try:
            self.coefficients = {
                name: self._bound(name, value) for name, value in problem.coefficients.items()
            }
        finally:
            domain_in_binding.reset(token)
        self.kappa, self.velocity = self.coefficients["diffusion"], self.coefficients["velocity"]
        self.reaction, self.source = self.coefficients["reaction"], self.coefficients["source"]
        self.diffuses = not isinstance(self.kappa, classes.Zero)
        self.storage = Storage(problem, domain, self.fields, self.coefficients)
        self.membranes = Membranes(problem.interfaces, domain, self.binder)
        self.parts = boundary_parts(problem, domain, self.loads)
        self.ds = self.boundary_measure([part.facets for part in self.parts])

    def boundary_measure(self, selections: Sequence[Indices]) -> measures.WeightedMeasure:
        """A measure in which `ds(i)` covers the facets `selections[i]`."""
        plain = boundary_measure(self.mesh, selections, self.quadrature_degree)
        return measures.WeightedMeasure(plain, self.domain.weight)

    def cell_data(self) -> dict[str, Expr]:
        """All that states the problem but its boundary and derivatives, as expressions in cells."""
        stated = {name: self.binder.bound[name] for name in self.coefficients}
        return stated | self.storage.cell_data() | self.membranes.cell_data()

    def uses_u(self, expression: Expr) -> bool:
        """Whether the expression holds u or another field."""
        return Uses.UNKNOWN in self.separator.uses(expression)

    def _bound(self, name: str, value: Coefficient) -> Expr:
        kind = COEFFICIENTS[name]
        if name == "initial":
            self.initial, self.released = self.loads.initial(name, value)
            return self.initial + self.released
        if name == "source":
            return self.loads.source(name, value)
        if name == "reaction":
            return self.loads.reaction(name, value)
        if kind.shape == "tensor":
            return self.binder.diffusivity(name, value)
        if kind.shape == "vector":
            return self.binder.vector(name, 0.0 if value is None else value)
        return self.binder.scalar(name, value, everywhere=kind.everywhere)

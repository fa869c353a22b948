"""A problem's spatial terms on one mesh, in UFL."""

import ufl
from dolfinx import fem
from ufl import classes

from dgfrac.errors import InputError
from dgfrac.model.boundary import FluxCondition
from dgfrac.model.problem import Problem, reaction_without_u
from dgfrac.space import terms
from dgfrac.space.boundary_parts import BoundaryPart, boundary_measure, boundary_parts
from dgfrac.space.coefficients import Binder
from dgfrac.space.domain import Domain
from dgfrac.space.facets import normal_width, seen_from_inside
from dgfrac.space.methods import InteriorPenalty
from dgfrac.space.symbolic.literals import Expr, Number
from dgfrac.space.symbolic.separation import Separator, Uses


class WeakForm:
    """R(t, u; w) in (D u, w) + R(t, u; w) = 0. Collective.

    Setting `t.value` and the values of `u` evaluates the forms elsewhere.
    """

    def __init__(self, problem: Problem, domain: Domain, method: InteriorPenalty) -> None:
        self.domain, self.mesh, self.method = domain, domain.mesh, method
        self.space = domain.dg_space(method.degree)
        self.u, self.w = fem.Function(self.space, name="u"), ufl.TestFunction(self.space)
        self.binder, self.separator = Binder(domain, self.u), Separator(self.u)
        self.t = self.binder.t

        self.kappa = self.binder.diffusivity("diffusion", problem.diffusion)
        self.velocity = self.binder.vector("velocity", _or_zero(problem.velocity))
        self.reaction = self.binder.scalar("reaction", problem.reaction)
        self.source = self.binder.scalar("source", problem.source)
        self.initial = self.binder.scalar("initial", problem.initial)
        self.parts = boundary_parts(problem, domain, self.binder)
        if not isinstance(self.reaction, classes.Zero) and not self.uses_u(self.reaction):
            raise reaction_without_u("reaction", problem.reaction)

        dim = self.mesh.topology.dim
        self.advects = not isinstance(self.velocity, classes.Zero)
        self.diffuses = not isinstance(self.kappa, classes.Zero)
        automatic = method.dirichlet == "auto" and dim == 1 and not self.advects
        self.strong = method.dirichlet == "strong" or automatic
        self.quadrature_degree = 2 * method.degree + (6 if dim == 1 else 2)
        metadata = {"quadrature_degree": self.quadrature_degree}
        self.dx = ufl.Measure("dx", self.mesh, metadata=metadata)
        self.dS = ufl.Measure("dS", self.mesh, metadata=metadata)
        self.ds = boundary_measure(
            self.mesh, [p.facets for p in self.parts], self.quadrature_degree
        )

        self._diffusion = terms.Diffusion(
            self.mesh, self.kappa, self._weights(), method.adjoint_sign
        )
        self._speed = ufl.dot(
            seen_from_inside(self.velocity, self.mesh), ufl.FacetNormal(self.mesh)
        )

    def uses_u(self, expression: Expr) -> bool:
        return Uses.UNKNOWN in self.separator.uses(expression)

    def is_strong(self, part: BoundaryPart) -> bool:
        return self.strong and not isinstance(part.condition, FluxCondition)

    def residual(self) -> ufl.Form:
        """R. The rows of strong boundary values are still in it."""
        u, w = self.u, self.w
        cells, facets = (self.reaction - self.source) * w, classes.Zero()
        if self.diffuses:
            cells += self._diffusion.in_cells(u, w)
            facets += self._diffusion.on_facets(u, w, self.interior_penalty())
        if self.advects:
            cells += terms.advection_in_cells(self.velocity, u, w)
            speed = (self._speed("+") - self._speed("-")) / 2
            facets += terms.upwind(speed, u("+"), u("-")) * ufl.jump(w)
        integrands = [(cells, self.dx), (facets, self.dS)]
        for number, part in enumerate(self.parts):
            integrands.append((self.outflux(part) * w + self._adjoint_term(part), self.ds(number)))
        return total_form(integrands)

    def constraint(self) -> ufl.Form:
        """(u − g, w) on the facets with strong boundary values, which takes the place of R."""
        return total_form(
            [
                ((self.u - _boundary_value(part)) * self.w, self.ds(number))
                for number, part in enumerate(self.parts)
                if self.is_strong(part)
            ]
        )

    def outflux(self, part: BoundaryPart) -> Expr:
        """The numerical flux (vu − κ∇u)·n. With strong values it is not a facet term, and 0."""
        if isinstance(part.condition, FluxCondition):
            return ufl.as_ufl(part.condition.outflux(self.u, self._speed, *part.data.values()))
        flux = classes.Zero()
        if self.strong:
            return flux
        g = _boundary_value(part)
        if self.diffuses:
            flux += self.boundary_penalty(part) * (self.u - g) - self._diffusion.flux(self.u)
        if self.advects:
            flux += terms.upwind(self._speed, self.u, g)
        return flux

    def interior_penalty(self) -> Expr:
        """σ on interior facets."""
        if callable(self.method.penalty):
            width = normal_width(self.mesh)
            return self._given_penalty(ufl.min_value(width("+"), width("-")))
        sigma = self._scaled_penalty(terms.normal_diffusivity(self.kappa, self.mesh))
        plus, minus = self._diffusion.weights
        return plus * plus * sigma("+") + minus * minus * sigma("-")

    def boundary_penalty(self, part: BoundaryPart) -> Expr:
        """σ on a part with Dirichlet values."""
        if callable(self.method.penalty):
            return self._given_penalty(normal_width(self.mesh))
        delta = terms.normal_diffusivity(self.kappa, self.mesh)
        if self.uses_u(delta):
            # Otherwise nothing could ever enter a dry medium, where κ(u) = 0.
            delta = ufl.max_value(delta, ufl.replace(delta, {self.u: _boundary_value(part)}))
        return self._scaled_penalty(delta)

    def _adjoint_term(self, part: BoundaryPart) -> Expr:
        if self.strong or not self.diffuses or isinstance(part.condition, FluxCondition):
            return classes.Zero()
        misfit = self.u - _boundary_value(part)
        return self.method.adjoint_sign * self._diffusion.flux(self.w) * misfit

    def _weights(self) -> tuple[Expr, Expr]:
        # Harmonic weights of κ(u) would stop a front that runs into κ = 0.
        if self.uses_u(self.kappa):
            return 0.5, 0.5
        _, profile = self.separator.factorize(self.kappa)
        if Uses.SPACE not in self.separator.uses(profile):
            return 0.5, 0.5
        return terms.harmonic_weights(terms.normal_diffusivity(profile, self.mesh))

    def _scaled_penalty(self, delta: Expr) -> Expr:
        factor = Number(self.mesh, self.method.penalty or 1.0)  # type: ignore[arg-type]
        return factor * terms.stable_penalty(delta, self.mesh, self.method.degree)

    def _given_penalty(self, width: Expr) -> Expr:
        sigma = self.binder.call("penalty", self.method.penalty, width)  # type: ignore[arg-type]
        if sigma.ufl_shape:
            raise InputError(f"penalty must give a scalar, not the shape {sigma.ufl_shape}.")
        return sigma


def total_form(integrands: list[tuple[Expr, ufl.Measure]]) -> ufl.Form:
    """The sum of the integrals that are not zero."""
    forms = [f * measure for f, measure in integrands if not isinstance(f, classes.Zero)]
    return ufl.Form([integral for form in forms for integral in form.integrals()])


def _boundary_value(part: BoundaryPart) -> Expr:
    (g,) = part.data.values()
    return g


def _or_zero(value: Expr) -> Expr:
    return 0.0 if value is None else value

"""A problem's spatial terms on one mesh, in UFL."""

import ufl
from ufl import classes

from dgfrac.errors import InputError
from dgfrac.mesh.domain import Domain
from dgfrac.mesh.resources import new_function
from dgfrac.model.boundary import FluxCondition
from dgfrac.model.problem import Problem
from dgfrac.space import terms
from dgfrac.space.binding import Binder, derivative_order
from dgfrac.space.boundary_parts import BoundaryPart, boundary_measure, boundary_parts
from dgfrac.space.facets import normal_width, seen_from_inside
from dgfrac.space.methods import InteriorPenalty
from dgfrac.space.sampling import Samples, positive_rule
from dgfrac.symbolic.literals import Expr, Number
from dgfrac.symbolic.separation import Separator, Uses
from dgfrac.symbolic.symbols import Unknown


class WeakForm:
    """R(t, u; w) in (D u, w) + R(t, u; w) = 0. Collective.

    Setting `t.value` and the values of `u` evaluates the forms elsewhere.
    """

    def __init__(self, problem: Problem, domain: Domain, method: InteriorPenalty) -> None:
        self.domain, self.mesh, self.method = domain, domain.mesh, method
        self.space = domain.dg_space(method.degree)
        self.u, self.w = new_function(self.space, "u", Unknown), ufl.TestFunction(self.space)
        self.binder, self.separator = Binder(domain, self.u), Separator(self.u)
        self.t = self.binder.t

        self.kappa = self.binder.diffusivity("diffusion", problem.diffusion)
        self.velocity = self.binder.vector("velocity", _or_zero(problem.velocity))
        self.reaction = self.binder.reaction("reaction", problem.reaction)
        self.source = self.binder.scalar("source", problem.source)
        self.initial = self.binder.scalar("initial", problem.initial)
        self.parts = boundary_parts(problem, domain, self.binder)

        dim = self.mesh.topology.dim
        self.advects = not isinstance(self.velocity, classes.Zero)
        self.diffuses = not isinstance(self.kappa, classes.Zero)
        if not self.diffuses and derivative_order(self.reaction - self.source, self.u):
            raise InputError(
                "reaction or source holds the gradient of u, but with no diffusion nothing joins "
                "the cells. Give such a term as `velocity`."
            )
        # With neither diffusion nor flow the boundary has no say, and fixing u there spoils a cell.
        automatic = method.dirichlet == "auto" and dim == 1 and not self.advects
        self.strong = (method.dirichlet == "strong" or automatic) and (
            self.diffuses or self.advects
        )
        self.quadrature_degree = positive_rule(
            self.mesh, 2 * method.degree + (6 if dim == 1 else 2)
        )
        metadata = {"quadrature_degree": self.quadrature_degree}
        self.dx = ufl.Measure("dx", self.mesh, metadata=metadata)
        self.dS = ufl.Measure("dS", self.mesh, metadata=metadata)
        self.ds = boundary_measure(
            self.mesh, [p.facets for p in self.parts], self.quadrature_degree
        )

        _, self._profile = self.separator.factorize(self.kappa)
        # Harmonic weights of κ(u) would stop a front that runs into κ = 0.
        self._varies = self.separator.uses(self._profile) in (Uses.SPACE, Uses.SPACE | Uses.TIME)
        weights = terms.harmonic_weights(self._delta(self._profile)) if self._varies else (0.5, 0.5)
        self.speed = ufl.dot(seen_from_inside(self.velocity, self.mesh), ufl.FacetNormal(self.mesh))
        self._raised, sign, self._samples = 1, method.adjoint_sign, None
        guarded = sign != 1 and not callable(method.penalty) and self.diffuses
        if guarded and self.separator.uses(self._profile) is Uses.SPACE:
            self._spread = new_function(domain.dg_space(0))
            self._samples = Samples(self.mesh, self._profile, self.quadrature_degree)
            self._raised, sign = terms.allowing_for_spread(self._spread, sign)
        self._diffusion = terms.Diffusion(self.mesh, self.kappa, weights, sign)
        self.refresh()

    def refresh(self) -> None:
        """Measure again how κ varies in each cell, since constants or functions have changed."""
        if self._samples is not None:
            self._samples.write_spread(self._spread)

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
            facets += self._carried_across() * ufl.jump(w)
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
            return ufl.as_ufl(part.condition.outflux(self.u, self.speed, *part.data.values()))
        flux = classes.Zero()
        if self.strong:
            return flux
        g = _boundary_value(part)
        if self.diffuses:
            flux += self.boundary_penalty(part) * (self.u - g) - self._diffusion.flux(self.u)
        if self.advects:
            flux += self._carried_out(g)
        return flux

    def interior_penalty(self) -> Expr:
        """σ on interior facets."""
        if callable(self.method.penalty):
            width = normal_width(self.mesh)
            return self._given_penalty(ufl.min_value(width("+"), width("-")))
        return self.between_cells(self._scaled_penalty(self._delta(self.kappa)))

    def between_cells(self, sigma: Expr) -> Expr:
        """The σ of an interior facet, from the one that each side would need on the boundary."""
        plus, minus = self._diffusion.weights
        return plus * plus * sigma("+") + minus * minus * sigma("-")

    def boundary_penalty(self, part: BoundaryPart) -> Expr:
        """σ on a part with Dirichlet values."""
        if callable(self.method.penalty):
            return self._given_penalty(normal_width(self.mesh))
        delta = self._delta(self.kappa)
        if self.uses_u(delta):
            # Otherwise nothing could ever enter a dry medium, where κ(u) = 0.
            delta = ufl.max_value(delta, ufl.replace(delta, {self.u: _boundary_value(part)}))
        return self._scaled_penalty(delta)

    def _adjoint_term(self, part: BoundaryPart) -> Expr:
        if self.strong or not self.diffuses or isinstance(part.condition, FluxCondition):
            return classes.Zero()
        misfit = self.u - _boundary_value(part)
        return self._diffusion.adjoint_flux(self.w) * misfit

    def _carried_across(self) -> Expr:
        """The advective flux through an interior facet."""
        u, speed = self.u, self.speed
        if self.uses_u(speed):
            flux, wave = speed * u, terms.fastest_wave(speed, u)
            plus, minus = (2 * weight for weight in self._diffusion.weights)
            waves = plus * wave("+"), minus * wave("-")
            return terms.lax_friedrichs((plus * flux("+"), -minus * flux("-")), waves, ufl.jump(u))
        # Where v·n jumps, only the total flux is continuous, so both its terms take one average.
        # Without diffusion it is u that jumps, and the flux is the upstream side's.
        mean = terms.average(speed, self._diffusion.weights)
        if not self.diffuses:
            mean = terms.upstream_speed(speed)
        elif self._varies:
            delta = self._delta(self._profile)
            diffuses = ufl.gt(delta("+") + delta("-"), 0)
            mean = ufl.conditional(diffuses, mean, terms.upstream_speed(speed))
        return terms.upwind(mean, u("+"), u("-"))

    def _carried_out(self, g: Expr) -> Expr:
        """The advective flux through the boundary, beyond which u is g."""
        u, speed = self.u, self.speed
        if not self.uses_u(speed):
            return terms.upwind(speed, u, g)
        fluxes, waves = (
            (inside, ufl.replace(inside, {u: g}))
            for inside in (speed * u, terms.fastest_wave(speed, u))
        )
        return terms.lax_friedrichs(fluxes, waves, u - g)

    def _delta(self, kappa: Expr) -> Expr:
        return terms.normal_diffusivity(kappa, self.mesh)

    def _scaled_penalty(self, delta: Expr) -> Expr:
        factor = Number(self.mesh, self.method.penalty or 1.0)  # type: ignore[arg-type]
        return factor * self._raised * terms.stable_penalty(delta, self.mesh, self.method.degree)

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

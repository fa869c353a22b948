"""The weak form of each physical term, tested with w.

[·] is the jump across a facet, and {·} an average. A term on the boundary is a flux: what leaves
there, times w.
"""

from typing import NamedTuple

import ufl
from dolfinx.mesh import Mesh
from ufl import dot, grad, jump
from ufl.algorithms import expand_derivatives

from dgfrac.space.facets import normal_width, seen_from_inside, trace_constant
from dgfrac.symbolic.literals import Expr

_MOST_SPREAD = 100

type Weights = tuple[Expr, Expr]
"""The shares of the two sides of a facet in {·}."""


class Diffusion(NamedTuple):
    """−div(κ∇u), by an interior penalty method."""

    mesh: Mesh
    kappa: Expr
    weights: Weights
    adjoint_sign: Expr

    def flux(self, u: Expr) -> Expr:
        """κ∇u·n, on one side of a facet."""
        return dot(seen_from_inside(self.kappa, self.mesh) * grad(u), ufl.FacetNormal(self.mesh))

    def adjoint_flux(self, w: Expr) -> Expr:
        """±κ∇w·n. The skew part of κ keeps the plus sign, since no penalty could outweigh it."""
        kappa = seen_from_inside(self.kappa, self.mesh)
        signed = self.adjoint_sign * kappa
        if kappa.ufl_shape and self.adjoint_sign != 1:
            signed += (1 - self.adjoint_sign) * ufl.skew(kappa)
        return dot(signed * grad(w), ufl.FacetNormal(self.mesh))

    def in_cells(self, u: Expr, w: Expr) -> Expr:
        """κ∇u·∇w."""
        return dot(self.kappa * grad(u), grad(w))

    def on_facets(self, u: Expr, w: Expr, sigma: Expr) -> Expr:
        """−{κ∇u·n}[w] ± {κ∇w·n}[u] + σ[u][w]."""
        consistency = (sigma * jump(u) - average(self.flux(u), self.weights)) * jump(w)
        return consistency + average(self.adjoint_flux(w), self.weights) * jump(u)


def average(flux: Expr, weights: Weights) -> Expr:
    """{·} of a quantity that holds each side's own normal, in the direction of the "+" side's."""
    return weights[0] * flux("+") - weights[1] * flux("-")


def normal_diffusivity(kappa: Expr, mesh: Mesh) -> Expr:
    """δ = n·κn, on one side of a facet."""
    kappa, n = seen_from_inside(kappa, mesh), ufl.FacetNormal(mesh)
    return dot(n, kappa * n) if kappa.ufl_shape else kappa


def harmonic_weights(delta: Expr) -> Weights:
    """Each side counts by the other's δ, which keeps the method robust at any contrast.

    These are the weights of Ern, Stephansen and Zunino.
    """
    total = delta("+") + delta("-")
    plus, minus = (ufl.conditional(ufl.gt(total, 0), delta(s) / total, 0.5) for s in "-+")
    return plus, minus


def stable_penalty(delta: Expr, mesh: Mesh, degree: int) -> Expr:
    """Twice the σ that the symmetric method needs on a boundary facet."""
    return 2 * trace_constant(mesh, degree) * delta / normal_width(mesh)


def allowing_for_spread(spread: Expr, adjoint_sign: int) -> tuple[Expr, Expr]:
    """A factor for σ, and the adjoint sign, in cells where κ varies by the factor `spread`.

    A cell's energy has to bound the flux on its facets, so σ must rise with the spread. Where that
    would drown the solution in rounding errors, the cell takes NIPG's sign, which needs no bound.
    """
    rough = ufl.gt(spread, _MOST_SPREAD)
    return ufl.conditional(rough, 1, spread), ufl.conditional(rough, 1, adjoint_sign)


def advection_in_cells(velocity: Expr, u: Expr, w: Expr) -> Expr:
    """div(vu), by parts: −u v·∇w."""
    return -u * dot(velocity, grad(w))


def upwind(speed: Expr, inside: Expr, outside: Expr) -> Expr:
    """The advective flux (v·n)u, with u from the side that the flow comes from."""
    return ufl.max_value(speed, 0) * inside + ufl.min_value(speed, 0) * outside


def upstream_speed(speed: Expr) -> Expr:
    """v·n on an interior facet, as the side that the flow comes from has it."""
    return ufl.conditional(ufl.gt(speed("+"), speed("-")), speed("+"), -speed("-"))


def fastest_wave(speed: Expr, u: Expr) -> Expr:
    """A bound on how fast a change travels along n, where v depends on u."""
    return ufl.max_value(abs(speed), abs(expand_derivatives(ufl.diff(speed * u, u))))


def lax_friedrichs(fluxes: tuple[Expr, Expr], waves: tuple[Expr, Expr], u_jump: Expr) -> Expr:
    """The advective flux where v depends on u, so that waves may run against the flow."""
    return (fluxes[0] + fluxes[1] + ufl.max_value(*waves) * u_jump) / 2

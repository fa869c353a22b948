"""Set-ups that can be solved, but whose answer is probably not the one that was meant."""

from collections.abc import Iterator
from typing import NamedTuple

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import extract_type

from dgfrac.errors import InputError, warn
from dgfrac.model.boundary import FluxCondition, Inflow
from dgfrac.space import terms
from dgfrac.space.assembly.compiling import compiled
from dgfrac.space.boundary_parts import BoundaryPart, facet_sides
from dgfrac.space.facets import normal_width
from dgfrac.space.weak_form import WeakForm, total_form
from dgfrac.symbolic.literals import Expr, Number
from dgfrac.symbolic.separation import Uses

_GRAZING = 0.05  # v·n up to this share of |v| is flow along a wall that is drawn with facets
_ROUNDING = 1e-9


class Doubt(NamedTuple):
    """It arises when the sum of the integrals is positive."""

    message: str
    integrands: list[tuple[Expr, ufl.Measure]]
    fatal: bool = False


class Doubts:
    """Warns of each doubt when it first arises. Collective."""

    def __init__(self, weak: WeakForm) -> None:
        self._weak = weak
        for message in _without_effect(weak):
            warn(message)
        doubts = [*_against_the_flow(weak), *_about_the_penalty(weak)]
        # One form with a switch for each doubt compiles much faster than a form for each.
        self._open = [(doubt, Number(weak.mesh, 0.0)) for doubt in doubts]
        switched = [
            (on * f, measure) for doubt, on in self._open for f, measure in doubt.integrands
        ]
        self._form = compiled(total_form(switched)) if switched else None
        uses = Uses.NOTHING
        for integrand, _ in switched:
            uses |= weak.separator.uses(integrand)
        self.uses_u, self.steady = Uses.UNKNOWN in uses, Uses.TIME not in uses
        self.forget()

    def forget(self) -> None:
        """Look again next time, because constants or functions have changed."""
        self._settled = False

    def check(self, t: float) -> None:
        if self._settled:
            return
        self._settled, self._weak.t.value = self.steady and not self.uses_u, t
        arisen = [self._arises(switch) for _, switch in self._open]
        for (doubt, _), arises in zip(self._open, arisen, strict=True):
            if arises and doubt.fatal:
                raise InputError(f"At t = {t:.6g}, {doubt.message}")
            if arises:
                warn(f"At t = {t:.6g}, {doubt.message}")
        self._open = [each for each, arises in zip(self._open, arisen, strict=True) if not arises]

    def _arises(self, switch: Number) -> bool:
        switch.value = 1.0
        integral = fem.assemble_scalar(self._form)
        switch.value = 0.0
        return bool(self._weak.mesh.comm.allreduce(integral) > 0)


def _without_effect(weak: WeakForm) -> Iterator[str]:
    for part in weak.parts:
        if _drains(part) and not weak.advects:
            yield (
                f"Inflow on {part.label} lets nothing in, because there is no velocity. Give one, "
                "or use Dirichlet for a fixed value."
            )
    on_boundary = {name for part in weak.parts for name in part.data}
    for name, expression in weak.binder.bound.items():
        for side in (s for test in extract_type(expression, classes.EQ) for s in test.ufl_operands):
            is_x = isinstance(side, classes.Indexed) and isinstance(
                side.ufl_operands[0], classes.SpatialCoordinate
            )
            if side is weak.t or (is_x and name not in on_boundary):
                yield (
                    f"{name} tests {'a coordinate' if is_x else 't'} for equality, but a single "
                    "point adds nothing. Give a pulse or a spot some width, with <."
                )


def _against_the_flow(weak: WeakForm) -> Iterator[Doubt]:
    """A condition at the wrong end of the flow needs a layer, which the cells may not resolve."""
    if not weak.advects or weak.uses_u(weak.velocity):  # waves need not run with such a flow
        return
    dim, size = weak.mesh.topology.dim, ufl.sqrt(ufl.dot(weak.velocity, weak.velocity))
    conductance = terms.normal_diffusivity(weak.kappa, weak.mesh) / normal_width(weak.mesh)
    noise = -_ROUNDING * size / abs(ufl.JacobianDeterminant(weak.mesh)) ** (1 / dim), weak.dx
    for number, part in enumerate(weak.parts):
        if not weak.mesh.comm.allreduce(_may_oppose(weak, part)):
            continue
        if isinstance(part.condition, FluxCondition):
            # The energy that crosses the boundary, for each u², if diffusion is left out.
            fluxes = (part.condition.outflux(u, weak.speed, *part.data.values()) for u in (1, 0))
            gain = weak.speed / 2 - (next(fluxes) - next(fluxes))
        elif weak.is_strong(part):
            gain = weak.speed / 2
        else:
            continue
        excess = gain - _GRAZING * size / 2 - (0 if _drains(part) else conductance)
        yield Doubt(_advice(part), [(ufl.max_value(excess, 0), weak.ds(number)), noise])


def _may_oppose(weak: WeakForm, part: BoundaryPart) -> int:
    """Count the facets to look at. A fit solves many plain columns, which need no form for this."""
    if weak.mesh.topology.dim > 1 or not isinstance(weak.velocity[0], Number):
        return len(part.facets)
    cells, sides = facet_sides(weak.mesh, part.facets).T
    x, nodes = weak.mesh.geometry.x[:, 0], weak.mesh.geometry.dofmaps[0]
    leaves = (x[nodes[cells, sides]] - x[nodes[cells, 1 - sides]]) * weak.velocity[0].value > 0
    return int((leaves == (_sense(part) == "leaves")).sum())


def _sense(part: BoundaryPart) -> str:
    return part.condition.sense if isinstance(part.condition, FluxCondition) else "leaves"


def _drains(part: BoundaryPart) -> bool:
    """Whether flow out through the part takes a stated amount with it, whatever is there."""
    stated = not all(isinstance(value, classes.Zero) for value in part.data.values())
    return isinstance(part.condition, Inflow) and stated


def _advice(part: BoundaryPart) -> str:
    name, sense = type(part.condition).__name__, _sense(part)
    if _drains(part):
        return (
            f"the flow leaves through {part.label}, where Inflow(c) takes out water of "
            "concentration c, whatever u is there. For a free outlet use Neumann(0)."
        )
    if not isinstance(part.condition, FluxCondition):
        remedy = "Use dirichlet='weak', or Neumann(0) for a free outlet"
    elif sense == "leaves":
        remedy = "Inflow(0) is a closed wall there; for a free outlet use Neumann(0)"
    else:
        remedy = "Say what enters, with Inflow(c) or Dirichlet(g)"
    return (
        f"the flow {sense} through {part.label}, where the cells are too wide for diffusion to "
        f"uphold {name} against it, so u may be far off. {remedy}; or else refine the mesh."
    )


def _about_the_penalty(weak: WeakForm) -> Iterator[Doubt]:
    method = weak.method
    # The share of the default σ at which the proof of coercivity ends.
    needed = (1 - method.adjoint_sign) ** 2 / 8 * (1 - _ROUNDING)
    if not weak.diffuses or not (callable(method.penalty) or (method.penalty or 1) < needed):
        return
    delta = terms.normal_diffusivity(weak.kappa, weak.mesh)
    default = terms.stable_penalty(delta, weak.mesh, method.degree)
    sites = [(weak.interior_penalty(), weak.between_cells(default), weak.dS)]
    for number, part in enumerate(weak.parts):
        if not weak.strong and not isinstance(part.condition, FluxCondition):
            sites.append((weak.boundary_penalty(part), default, weak.ds(number)))
    yield Doubt(
        "the penalty is negative somewhere. It must be 0 or more on every facet.",
        [(ufl.max_value(-sigma, 0), measure) for sigma, _, measure in sites],
        fatal=True,
    )
    if needed:
        yield Doubt(
            f"the penalty is below {needed:.3g} times the default, so {type(method).__name__} may "
            "be unstable and u far off. Raise it, or use NIPG, which is stable with any penalty.",
            [(ufl.max_value(needed * safe - sigma, 0), measure) for sigma, safe, measure in sites],
        )

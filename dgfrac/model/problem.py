"""The equation, with its initial and boundary data."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from enum import Enum
from numbers import Real
from types import MappingProxyType
from typing import Any

from dgfrac.errors import InputError
from dgfrac.model.boundary import Condition, Dirichlet
from dgfrac.model.coefficients import Coefficient, checked, pieces
from dgfrac.model.derivatives import Derivative


class _Rest(Enum):
    REST = "the rest of the boundary"


REST = _Rest.REST
"""A key of `Problem.boundary` for the facets that the other keys leave out, if there are any."""


@dataclass(frozen=True, eq=False)
class Problem:
    """D u − div(diffusion · grad u) + div(velocity · u) + reaction = source, u(0) = initial.

    Each coefficient is a number, a UFL expression, a `fem.Function`, a function that returns one
    of these from any of `x`, `t` and `u`, or a mapping from regions to coefficients.

    Args:
        derivative: D, such as `Caputo(0.5)`.
        diffusion: A scalar or a matrix, nowhere negative.
        velocity: A vector, or on an interval a scalar.
        reaction: The whole term, such as `lambda u: 2 * u`, not a rate.
        source: The right-hand side.
        initial: The data at t = 0, which is projected in L².
        boundary: One condition for the whole boundary, or a mapping from name, tag or locator
            function to condition. Parts that a mapping leaves out get `Neumann(0)`.
    """

    derivative: Derivative
    _: KW_ONLY
    diffusion: Coefficient = 1.0
    velocity: Coefficient = None
    reaction: Coefficient = 0.0
    source: Coefficient = 0.0
    initial: Coefficient = 0.0
    boundary: Condition | Mapping[Any, Condition] = field(default=Dirichlet(0.0))

    def __post_init__(self) -> None:
        if not isinstance(self.derivative, Derivative):
            raise InputError(
                f"The first argument of Problem is a derivative such as Caputo(0.5), not "
                f"{self.derivative!r}."
            )
        if not self.derivative.terms:
            raise InputError("The derivative is zero. Give at least one term a positive weight.")
        for name in ("diffusion", "velocity", "reaction", "source", "initial"):
            value = getattr(self, name)
            if name == "initial":
                object.__setattr__(self, name, checked(name, value, ("x", "t")))
            elif name != "velocity" or value is not None:
                object.__setattr__(self, name, checked(name, value))
        for name, piece in pieces("reaction", self.reaction).items():
            if isinstance(piece, Real) and piece != 0:
                raise reaction_without_u(name, piece)
        if isinstance(self.boundary, Mapping):
            object.__setattr__(self, "boundary", MappingProxyType(dict(self.boundary)))
        for condition in self.conditions.values():
            if not isinstance(condition, Condition):
                raise InputError(
                    "A boundary condition is Dirichlet(g), Neumann(q), Robin(h, g) or Inflow(c), "
                    f"not {condition!r}."
                )

    @property
    def conditions(self) -> Mapping[Any, Condition]:
        """The boundary conditions by part, where None stands for the whole boundary."""
        return self.boundary if isinstance(self.boundary, Mapping) else {None: self.boundary}


def reaction_without_u(name: str, value: Coefficient) -> InputError:
    """The error for a rate that was given in place of the whole reaction term."""
    rate = value if isinstance(value, Real) else "rate"
    return InputError(
        f"{name} does not depend on u, but it is the whole term, not a rate. For a rate write "
        f"`lambda u: {rate} * u`; a term without u belongs in `source`, with the other sign."
    )

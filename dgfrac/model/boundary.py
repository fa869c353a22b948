"""Boundary conditions. Below, κ is the diffusivity, v the velocity and n the outward normal."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar

from dgfrac.model.coefficients import VARIABLES, Coefficient, checked


class DerivedData:
    """Its methods serve as boundary data for whatever domain the problem is solved on."""


@dataclass(frozen=True)
class Condition:
    """A boundary condition. Each of its fields is a scalar coefficient."""

    variables: ClassVar[tuple[str, ...]] = VARIABLES
    nonnegative: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name, value in self.data.items():
            label = f"{type(self).__name__}'s {name}"
            object.__setattr__(self, name, checked(label, value, self.variables, fields=True))

    @property
    def data(self) -> dict[str, Coefficient]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def is_derived(self) -> bool:
        """Whether its data comes from an exact solution, and was not written by the user."""
        owners = [getattr(value, "__self__", None) for value in self.data.values()]
        return any(isinstance(owner, DerivedData) for owner in owners)


@dataclass(frozen=True)
class Dirichlet(Condition):
    """A fixed value: u = g.

    With no diffusion it acts only where the flow enters.

    Args:
        g: The value: a coefficient in x and t, and in `Coupled` in the other fields.
    """

    g: Coefficient = 0.0
    variables: ClassVar[tuple[str, ...]] = ("x", "t")


class FluxCondition(Condition, ABC):
    """A condition that states the flux through the boundary."""

    sense: ClassVar[str] = "enters"
    """The flow, "enters" or "leaves", against which only diffusion can uphold the condition."""

    @staticmethod
    @abstractmethod
    def outflux(u: Any, speed: Any, *data: Any) -> Any:
        """Return (vu − κ∇u)·n in UFL, from u, the speed v·n, and the fields in their order."""

    @staticmethod
    def carried(u: Any, *data: Any) -> Any:
        """The value that the flow carries across, at which a velocity or advection is taken."""
        return u


@dataclass(frozen=True)
class Neumann(FluxCondition):
    """A diffusive flux: κ∇u·n = q, with κ the diffusivity and n the outward normal.

    A flow carries u through freely, so `Neumann(0)` is a wall only where no flow crosses. In a
    flow it is a free outlet, and the wall is `Inflow(0)`.

    Args:
        q: The flux per area, positive inwards: a coefficient, which may depend on u.
    """

    q: Coefficient = 0.0

    @staticmethod
    def outflux(u: Any, speed: Any, *data: Any) -> Any:
        (q,) = data
        return speed * u - q


@dataclass(frozen=True)
class Robin(FluxCondition):
    """Exchange with the surroundings: κ∇u·n = h(g − u), with n the outward normal.

    A flow carries u through freely.

    Args:
        h: The transfer coefficient, nowhere negative. It may depend on u.
        g: The value of the surroundings.
    """

    h: Coefficient
    g: Coefficient
    nonnegative: ClassVar[tuple[str, ...]] = ("h",)

    @staticmethod
    def outflux(u: Any, speed: Any, *data: Any) -> Any:
        h, g = data
        return speed * u + h * (u - g)


@dataclass(frozen=True)
class Inflow(FluxCondition):
    """An inlet fed at the concentration c: (vu − κ∇u)·n = (v·n)c, with n the outward normal.

    The whole flux is what the flow carries at the value c. So a velocity that depends on u is
    taken at c, which feeds v(c)·c, and `advection` feeds f(c). `Inflow(0)` lets nothing through,
    and is the wall in a flow, unless f(0) is not 0.

    Args:
        c: The concentration of what enters.
    """

    c: Coefficient
    sense: ClassVar[str] = "leaves"

    @staticmethod
    def outflux(u: Any, speed: Any, *data: Any) -> Any:
        (c,) = data
        return speed * c

    @staticmethod
    def carried(u: Any, *data: Any) -> Any:
        (c,) = data
        return c

"""Conditions on the facets between two regions."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from types import MappingProxyType
from typing import Any

from dgfrac.errors import InputError
from dgfrac.model.coefficients import Coefficient, checked

type Interfaces = Mapping[tuple[Any, Any], "Membrane"]


@dataclass(frozen=True)
class Membrane:
    """A thin barrier between regions a and b, across which u may jump.

    The whole flux from a to b, by diffusion and by flow, is::

        permeability · (u_a − partition · u_b).

    Args:
        permeability: A number, or a function of x and t, nowhere negative. 0 is a wall, and
            `math.inf` is equilibrium: u_a = partition · u_b, with a continuous flux.
        partition: The ratio u_a / u_b at which nothing crosses. A number, or a function of x and
            t, above 0.

    Example:
        >>> import dgfrac
        >>> coated = {("core", "coat"): dgfrac.Membrane(2.0, partition=0.5)}
        >>> problem = dgfrac.Problem(dgfrac.Caputo(0.7), interfaces=coated)
    """

    permeability: Coefficient
    _: KW_ONLY
    partition: Coefficient = 1.0

    def __post_init__(self) -> None:
        for name, value in self.data.items():
            label = f"Membrane's {name}"
            if isinstance(value, Mapping | list | tuple):
                raise _refusal(f"{label} must be one scalar, not {value!r}.", name)
            object.__setattr__(self, name, checked(label, value, ("x", "t")))
        if isinstance(self.permeability, Real) and float(self.permeability) < 0:
            message = f"Membrane's permeability must be 0 or more, not {self.permeability!r}."
            raise _refusal(message, "permeability")
        if isinstance(self.partition, Real) and float(self.partition) <= 0:
            message = f"Membrane's partition must be greater than 0, not {self.partition!r}."
            raise _refusal(message, "partition")

    @property
    def is_equilibrium(self) -> bool:
        """Whether the permeability is infinite."""
        return isinstance(self.permeability, Real) and self.permeability == math.inf

    @property
    def data(self) -> dict[str, Coefficient]:
        """The coefficients by name. An equilibrium has no permeability."""
        if self.is_equilibrium:
            return {"partition": self.partition}
        return {"permeability": self.permeability, "partition": self.partition}


def checked_interfaces(interfaces: Any) -> Interfaces:
    """Return an immutable copy of `Problem.interfaces`, or refuse it."""
    if interfaces is None:
        interfaces = {}
    spelling = 'interfaces maps pairs of regions to membranes, as in {("a", "b"): Membrane(2.0)}'
    if not isinstance(interfaces, Mapping):
        raise _refusal(f"{spelling}; it cannot be {interfaces!r}.")
    for pair, membrane in interfaces.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or not isinstance(membrane, Membrane):
            raise _refusal(f"{spelling}; it cannot hold {pair!r}: {membrane!r}.", pair)
        if pair[0] == pair[1]:
            raise _refusal(f"A membrane lies between two different regions, not {pair!r}.", pair)
        if pair[::-1] in interfaces:
            raise _refusal(f"interfaces holds both {pair!r} and {pair[::-1]!r}. Keep one.", pair)
    return MappingProxyType(dict(interfaces))


def _refusal(message: str, *part: Any) -> InputError:
    return InputError(message, subject="interfaces", part=part)

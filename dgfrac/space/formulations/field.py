"""One unknown function among those of a formulation, as it is reported."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from dolfinx import fem

from dgfrac.arrays import Array, Indices
from dgfrac.errors import InputError


@dataclass(frozen=True, eq=False)
class Field:
    """A field, and where its unknowns lie among all those on this rank.

    Attributes:
        u: A function in the field's own space, to copy. A copy shares the original's MPI
            communicators; a new function would use up two more.
        dofs: The place of each of its unknowns, ghosts included.
        quantities: Gives `total`, `stored` and `flux`; see `space.quantities.Quantities`.
        parts: The fields that this one is made of, by name or number. Each has its own size.
        components: For a vector that has no parts, gives its components by number.
    """

    name: str
    u: fem.Function
    dofs: Indices | slice
    quantities: Any
    parts: Mapping[Any, "Field"] = field(default_factory=dict)
    components: Callable[[], Mapping[Any, "Field"]] = dict

    def function(self, state: Array) -> fem.Function:
        """A new function with this field's share of all the unknowns."""
        u = self.u.copy()
        u.x.array[:] = state[self.dofs]
        u.name = self.name
        return u

    def part(self, name: Any) -> "Field":
        """The part or component of this name or number. Collective."""
        known = self.parts or self.components()
        if not known:
            raise InputError(f"{self.name} is a single field, so it has no field {name!r}.")
        if not isinstance(name, str | Integral) or name not in known:
            raise InputError(f"There is no field {name!r}. The fields are {list(known)}.")
        return known[name]

    def ambiguous(self) -> InputError:
        """The error for asking all parts at once what only one can answer."""
        names = list(self.parts)
        return InputError(
            f"This solution has the fields {names}. Choose one first, as in .field({names[0]!r})."
        )

    def leaves(self) -> list["Field"]:
        """The fields in this one that have no parts. Each has a size, and so a tolerance."""
        return [leaf for part in self.parts.values() for leaf in part.leaves()] or [self]

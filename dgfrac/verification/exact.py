"""An exact solution, bound to the mesh of a discrete one."""

from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from dgfrac.errors import InputError, finite_number
from dgfrac.mesh.domain import Domain
from dgfrac.model.coefficients import Coefficient, checked
from dgfrac.space.binding import Binder


class Exact:
    """A coefficient in x and t as the UFL `value`, with a time `t` of its own. Collective."""

    def __init__(self, exact: Coefficient, domain: Domain, u: fem.Function) -> None:
        binder = Binder(domain, u)
        self.value = binder.scalar("exact", checked("exact", exact, ("x", "t")))
        self.t = binder.t

    def time(self, given: float | None) -> float:
        """The time given. It may be left out only where it does not matter."""
        if given is not None:
            return finite_number("t", given)
        if any(terminal is self.t for terminal in traverse_unique_terminals(self.value)):
            raise InputError("exact depends on t, so say which time is meant, as in t=1.0.")
        return 0.0

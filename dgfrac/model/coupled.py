"""Several fields that are solved together."""

from collections.abc import Mapping
from types import MappingProxyType

from dgfrac.errors import InputError
from dgfrac.model.coefficients import VARIABLES
from dgfrac.model.problem import Problem


class Coupled:
    """Fields by name, each with the equation and the boundary conditions of its own `Problem`.

    The parameters of any coefficient may be names of fields, beside `x` and `t`; `u` is the
    coefficient's own field. Initial data cannot depend on fields. A field with `diffusion=0` and
    no flow is immobile, and needs no boundary condition. All fields take the same steps and the
    same method in space, and each meets the tolerance relative to its own size.

    Args:
        *unnamed: Refused, since each field needs a name.
        **problems: The `Problem` of each field. `field(name)` of a solution or a level gives
            that field's. The names x, t and u are taken.

    Attributes:
        problems: The problems by name, in the order given.

    Example:
        >>> import dgfrac
        >>> D, closed = dgfrac.Caputo(1), dgfrac.Neumann(0)
        >>> chain = dgfrac.Coupled(
        ...     parent=dgfrac.Problem(D, reaction=lambda u: 2 * u, initial=1, boundary=closed),
        ...     daughter=dgfrac.Problem(D, source=lambda parent: 2 * parent, boundary=closed),
        ... )
        >>> solution = dgfrac.solve(chain, dgfrac.interval(0, 1, 4), dgfrac.Adaptive(1, 1e-6))
        >>> round(float(solution.field("daughter").total()[-1]), 4)
        0.8647
    """

    def __init__(self, /, *unnamed: object, **problems: Problem) -> None:
        if unnamed or not problems:
            raise InputError(
                "Coupled takes one Problem for each field, by name, as in "
                "Coupled(prey=Problem(…), predator=Problem(…)).",
                subject="problems",
            )
        for name, problem in problems.items():
            if name in VARIABLES:
                raise InputError(
                    f"A field cannot be named {name!r}: in a coefficient, x is the position, t the "
                    "time and u its own field. Choose another name, such as 'a' or 'activator'.",
                    subject=name,
                )
            if not name.isidentifier():
                raise InputError(
                    f"A field cannot be named {name!r}, since coefficients take it as a parameter. "
                    "Use letters, digits and _, and begin with a letter.",
                    subject=name,
                )
            if not isinstance(problem, Problem):
                raise InputError(
                    f"The field {name!r} must be a Problem, not {problem!r}.", subject=name
                )
        self._problems = problems

    @property
    def problems(self) -> Mapping[str, Problem]:
        return MappingProxyType(self._problems)

    @property
    def highest_order(self) -> float:
        """The highest order of any term in any field."""
        return max(problem.highest_order for problem in self._problems.values())

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={problem!r}" for name, problem in self._problems.items())
        return f"Coupled({fields})"

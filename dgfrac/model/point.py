"""Sources and releases at a point."""

from collections.abc import Sequence

import numpy as np

from dgfrac.errors import InputError
from dgfrac.model.coefficients import Coefficient, DataCoefficient, checked
from dgfrac.model.numeric import Numeric
from dgfrac.model.table import Table


class Point(DataCoefficient):
    """strength · δ(x − at): as `source` a rate, and as `initial` an amount stored.

    A list of points, with or without an ordinary coefficient, adds. The whole strength enters the
    domain, also from a point on its boundary. With a symmetry the strength is that of the whole
    body, so a point off the axis is a ring or a shell.

    Args:
        at: The coordinates, or on an interval one number. Cells that share the point share its
            strength.
        strength: A number, a `fem.Constant`, or a function, `Table` or `Numeric` of t.

    Example:
        >>> import dgfrac
        >>> wells = [dgfrac.Point(0.25, 2.0), dgfrac.Point(0.75, lambda t: -t)]
        >>> problem = dgfrac.Problem(dgfrac.Caputo(0.5), source=wells)
    """

    def __init__(self, at: float | Sequence[float], strength: Coefficient = 1.0) -> None:
        self.at = _coordinates(at)
        if isinstance(strength, Numeric) and "x" in strength.variables:
            raise InputError("A Point's strength may depend only on t.", subject="strength")
        if not isinstance(strength, Table):
            strength = checked("A Point's strength", strength, ("t",))
        self.strength = strength

    def __repr__(self) -> str:
        return f"Point({self.at}, {self.strength!r})"


def points_and_rest(value: Coefficient) -> tuple[list[Point], list[Coefficient]]:
    """The terms of a source or of initial data."""
    terms = value if isinstance(value, tuple | list) else [value]
    points = [term for term in terms if isinstance(term, Point)]
    if not points:
        return [], [value]
    return points, [term for term in terms if not isinstance(term, Point)]


def _coordinates(at: object) -> tuple[float, ...]:
    try:
        coordinates = np.atleast_1d(np.asarray(at)).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        coordinates = np.empty(0)
    if coordinates.shape not in [(1,), (2,), (3,)] or not np.isfinite(coordinates).all():
        raise InputError(
            f"A Point lies at one place, such as 0.5 or (0.5, 0.2), not at {at!r}. For several "
            "places, give a list of Points.",
            subject="at",
        )
    return tuple(coordinates.tolist())

"""Coefficients from NumPy functions."""

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any

from ufl.core.expr import Expr

from dgfrac.errors import InputError, finite_number
from dgfrac.model.coefficients import DataCoefficient, by_name, is_function, parameter_names

translator: ContextVar[Callable[..., Expr]] = ContextVar("translator")
"""While a coefficient's function runs: what gives the UFL for a `Numeric` and its arguments."""


class Numeric(DataCoefficient):
    """A coefficient f(x), f(t) or f(x, t) that Python computes, with NumPy, SciPy or anything else.

    A function of x is projected onto polynomials in each cell, from many samples, so it may come
    from a grid or an image that is finer than the mesh. A function of t is called at every stage.

    It is a whole coefficient as it stands. To use it in a formula, call it with its variables:
    `lambda x, u: rate(x) * u`. A product `pump(t) * shape(x)` costs far less than one function of
    both, since only its factor changes from step to step.

    Args:
        function: Its parameters are `x`, `t` or both, by name. `x` has the shape (3, n), as for
            `fem.Function.interpolate`, and `t` is a float. It returns n values, or (d, n) for a
            vector and (d, d, n) for a matrix. A function of t alone leaves out the n.
        breaks: The times at which it jumps or kinks. `Adaptive` ends a step on each.

    Example:
        >>> import dgfrac
        >>> import numpy as np
        >>> start = dgfrac.Numeric(lambda x: np.sinc(4 * x[0]))
        >>> tide = dgfrac.Numeric(lambda t: np.sin(t) if t < np.pi else 0.0, breaks=[np.pi])
        >>> sea = {"left": dgfrac.Dirichlet(tide)}
        >>> problem = dgfrac.Problem(dgfrac.Caputo(0.5), initial=start, boundary=sea)
    """

    def __init__(self, function: Callable[..., Any], *, breaks: Iterable[float] = ()) -> None:
        if not is_function(function):
            raise InputError(
                f"Numeric takes a function of x, t or both, not {type(function).__name__}. For an "
                "array, write Table(points, values), or on a grid Numeric(lambda x: "
                "interpolator(x[:2].T)) with scipy.interpolate.RegularGridInterpolator.",
                subject="function",
            )
        self.function = function
        self.variables = tuple(parameter_names("Numeric's function", function))
        if not self.variables or not {"x", "t"}.issuperset(self.variables):
            raise InputError(
                f"The parameters of Numeric's function are matched by name and must be x, t or "
                f"both, not ({', '.join(self.variables)}). Wrap it, as in lambda x: f(x[0]). For "
                "a function of u, use Table.",
                subject="function",
            )
        self._call = by_name("Numeric's function", function)
        times = breaks if isinstance(breaks, Iterable) else [breaks]
        self.breaks = tuple(sorted(finite_number("breaks", time) for time in times))
        if self.breaks and "t" not in self.variables:
            raise InputError("breaks are times, but the function has no t.", subject="breaks")

    def __call__(self, *arguments: Any) -> Any:
        """The value for the function's variables, in its order: as UFL for symbols."""
        if len(arguments) != len(self.variables):
            raise InputError(f"{self!r} must be called with ({', '.join(self.variables)}).")
        if not any(isinstance(argument, Expr) for argument in arguments):
            return self.at(**dict(zip(self.variables, arguments, strict=True)))
        translate = translator.get(None)
        if translate is None:
            raise InputError(
                "A Numeric can be called with symbols only inside a coefficient of a Problem. In "
                "a form of your own, use a Table, or interpolate into a fem.Function."
            )
        return translate(self, *arguments)

    def __repr__(self) -> str:
        return f"<Numeric of {' and '.join(self.variables)}>"

    def at(self, x: Any = None, t: float | None = None) -> Any:
        """What the function returns."""
        return self._call({"x": x, "t": t})

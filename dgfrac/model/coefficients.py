"""What counts as a coefficient, and how a user's function is called."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from types import MappingProxyType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl

from dgfrac.errors import InputError, finite_number
from dgfrac.model.table import Table

type Coefficient = Any
"""A number, UFL, a function of any of x, t and u, or a mapping from regions to these."""

VARIABLES = ("x", "t", "u")

MOST_ENTRIES = 9
"""Those of a matrix in 3D. A longer array is data."""

ARRAY_SPELLING = (
    "For values along t or a coordinate, make table = dgfrac.Table(points, values) and write "
    "lambda t: table(t) or lambda x: table(x[0]). For values on a grid, write "
    "dgfrac.Numeric(lambda x: interpolator(x[:2].T))."
)

_parameters: WeakKeyDictionary[Any, list[inspect.Parameter]] = WeakKeyDictionary()


class DataCoefficient:
    """The base of `Numeric` and `Point`: coefficients that are no formula, and check themselves."""


def checked(
    name: str, value: Coefficient, variables: tuple[str, ...] = VARIABLES, *, fields: bool = False
) -> Coefficient:
    """Return an immutable copy of a coefficient, or refuse one that no mesh could make valid.

    With `fields`, a parameter that is not x, t or u may name a field, and is checked later.
    """
    if isinstance(value, Mapping):
        if not value or any(isinstance(part, Mapping) for part in value.values()):
            raise InputError(f"{name} by region must map each region to one coefficient.")
        return MappingProxyType(
            {
                key: checked(f"{name}[{key!r}]", part, variables, fields=fields)
                for key, part in value.items()
            }
        )
    if isinstance(value, DataCoefficient):
        return value
    if isinstance(value, Table):
        raise InputError(
            f"{name} is a Table, but of what? Write lambda t: table(t), lambda x: table(x[0]) or "
            "lambda u: table(u)."
        )
    if isinstance(value, np.ndarray):
        if value.size > MOST_ENTRIES and value.dtype != object:
            raise InputError(f"{name} is an array of the shape {value.shape}. {ARRAY_SPELLING}")
        return checked(name, value.tolist(), variables, fields=fields)
    if isinstance(value, list | tuple) and value:
        if any(isinstance(entry, DataCoefficient) for entry in value):
            return tuple(checked(name, entry, variables, fields=fields) for entry in value)
        if any(is_function(entry) for entry in value):
            raise InputError(f"{name} holds a function. Write one function that returns the list.")
        return tuple(checked(name, entry, variables) for entry in value)
    if isinstance(value, Real):
        finite_number(name, value)
    elif is_function(value):
        for parameter in _required_parameters(name, value):
            may_be_field = fields and parameter.name not in VARIABLES
            if parameter.name not in variables and not may_be_field:
                raise InputError(
                    f"{name} has a parameter {parameter.name!r}, but parameters are matched by "
                    f"name and may only be {', '.join(variables)}. Rename it, or give it a default."
                )
    elif not isinstance(value, ufl.core.expr.Expr):
        if hasattr(value, "__array__"):
            raise InputError(f"{name} is an array ({type(value).__name__}). {ARRAY_SPELLING}")
        raise InputError(
            f"{name} must be a number, a UFL expression, a function of "
            f"{', '.join(variables)} or a mapping from regions to these, not {value!r}."
        )
    return value


def pieces(name: str, value: Coefficient) -> dict[str, Coefficient]:
    """The coefficient of each region, or the only one, by the name that messages use."""
    if not isinstance(value, Mapping):
        return {name: value}
    return {
        f"{name} in region number {number}" if callable(key) else f"{name}[{key!r}]": piece
        for number, (key, piece) in enumerate(value.items(), start=1)
    }


def is_function(value: Coefficient) -> bool:
    """Tell a Python function from UFL and `Numeric`, which are callable too."""
    return callable(value) and not isinstance(value, ufl.core.expr.Expr | DataCoefficient)


def parameter_names(name: str, value: Coefficient) -> list[str]:
    """The variables that a coefficient asks for, in any region."""
    if isinstance(value, tuple):
        return [each for entry in value for each in parameter_names(name, entry)]
    functions = [piece for piece in pieces(name, value).values() if is_function(piece)]
    return [p.name for function in functions for p in _required_parameters(name, function)]


def is_zero(value: Coefficient) -> bool:
    """Whether the coefficient is absent, or the plain number 0 in every entry."""
    if isinstance(value, tuple):
        return all(is_zero(entry) for entry in value)
    return value is None or (isinstance(value, Real) and value == 0)


def call_by_name(name: str, function: Callable[..., Any], variables: Mapping[str, Any]) -> Any:
    """Call `function` with the variables that its parameters ask for."""
    return by_name(name, function)(variables)


def by_name(name: str, function: Callable[..., Any]) -> Callable[[Mapping[str, Any]], Any]:
    """As `call_by_name`, for many calls: it reads the parameters once."""
    return partial(_call, function, _required_parameters(name, function))


def _call(
    function: Callable[..., Any], wanted: list[inspect.Parameter], variables: Mapping[str, Any]
) -> Any:
    return function(
        *(variables[p.name] for p in wanted if p.kind is p.POSITIONAL_ONLY),
        **{p.name: variables[p.name] for p in wanted if p.kind is not p.POSITIONAL_ONLY},
    )


def _required_parameters(name: str, function: Callable[..., Any]) -> list[inspect.Parameter]:
    if not inspect.isfunction(function):
        return _read_parameters(name, function)
    if function not in _parameters:
        _parameters[function] = _read_parameters(name, function)
    return _parameters[function]


def _read_parameters(name: str, function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InputError(
            f"The parameters of {name} cannot be read. Wrap it, as in lambda x: ufl.sin(x[0]), or "
            "with NumPy dgfrac.Numeric(lambda x: np.sin(x[0]))."
        ) from None
    return [
        p
        for p in parameters
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]

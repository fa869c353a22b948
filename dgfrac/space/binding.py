"""Turning users' coefficients into UFL on one mesh."""

import difflib
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type
from ufl.corealg.traversal import traverse_unique_terminals

from dgfrac.errors import InputError
from dgfrac.mesh.domain import Domain
from dgfrac.mesh.resources import new_function
from dgfrac.model.coefficients import VARIABLES, Coefficient, call_by_name, is_function, pieces
from dgfrac.model.problem import reaction_without_u
from dgfrac.parallel import collectively
from dgfrac.symbolic.literals import Expr, Number, Time, lift_literals
from dgfrac.symbolic.symbols import Position, as_symbol, call_strictly

_ON_FACETS = classes.GeometricFacetQuantity
_UFL_SPELLING = (
    "x, t and u are UFL symbols, not numbers: write x[0] for the first coordinate, ** for a "
    "power, ufl.sin for math.sin or numpy.sin, ufl.conditional(ufl.lt(t, 1), a, b) for "
    "`a if t < 1 else b`, ufl.And for `and` or a chain of <, and ufl.min_value or ufl.max_value "
    "for min or max."
)


class _Rules(NamedTuple):
    """What a coefficient may be. `kind` puts its shapes into words."""

    shapes: Sequence[tuple[int, ...]]
    kind: str
    variables: Collection[str] = VARIABLES
    everywhere: bool = False
    on_boundary: bool = False
    needs_u: bool = False


class _Variables(dict[str, Expr]):
    """The symbols that a coefficient's parameters may name."""

    def __init__(self, coefficient: str, symbols: Mapping[str, Expr]) -> None:
        super().__init__(symbols)
        self._coefficient = coefficient

    def __missing__(self, name: str) -> Expr:
        close = difflib.get_close_matches(name, self, n=1)
        remedy = f"Did you mean {close[0]!r}?" if close else "Rename it, or give it a default."
        raise InputError(
            f"{self._coefficient} has a parameter {name!r}, but parameters are matched by name "
            f"and may only be {', '.join(self)}. {remedy}"
        )


@contextmanager
def about(subject: str, *part: Any) -> Iterator[None]:
    """Give the errors of a block this subject, and put `part` before the part that they have."""
    try:
        yield
    except InputError as error:
        error.subject, error.part = subject, (*part, *error.part)
        raise


class Binder:
    """Binds coefficients to a domain, a time `t` and an unknown `u`. Collective.

    Each method takes the name that messages use, and the value. Its errors have that name as
    their subject, unless the call is made inside `about`.

    Args:
        u: The coefficients' own field: a function, or an entry of a mixed one.
        t: The time, if it is shared with other fields.
        fields: The fields that parameters may name, beside x, t and u.

    Attributes:
        unknown: The function that `u` is, or is an entry of.
        bound: The UFL of each coefficient so far, by name.
        inputs: The user's own constants and functions that these hold.
    """

    def __init__(
        self,
        domain: Domain,
        u: Expr,
        *,
        t: Time | None = None,
        fields: Mapping[str, Expr] | None = None,
    ) -> None:
        self._domain, self._mesh = domain, domain.mesh
        self._dim = domain.mesh.geometry.dim
        self.t, self.u = Time(domain.mesh, 0.0) if t is None else t, u
        self.unknown = _function_of(u)
        self._fields = dict(fields or {})
        self.bound: dict[str, Expr] = {}
        self.inputs: list[fem.Constant | fem.Function] = []

    def scalar(
        self,
        name: str,
        value: Coefficient,
        *,
        on_boundary: bool = False,
        everywhere: bool = False,
        variables: Collection[str] = VARIABLES,
    ) -> Expr:
        """The parameters may be `variables`, and with u the names of the fields too."""
        rules = _Rules([()], "a scalar", variables, everywhere, on_boundary)
        return self._bind(name, value, rules)

    def reaction(self, name: str, value: Coefficient) -> Expr:
        """A scalar that in each region is zero or depends on a field."""
        return self._bind(name, value, _Rules([()], "a scalar", needs_u=True))

    def vector(self, name: str, value: Coefficient) -> Expr:
        shapes = [(self._dim,), ()] if self._dim == 1 else [(self._dim,)]
        bound = self._bind(name, value, _Rules(shapes, f"a vector of {self._dim} entries"))
        return bound if bound.ufl_shape else ufl.as_vector([bound])

    def diffusivity(self, name: str, value: Coefficient) -> Expr:
        shapes = [(), (self._dim, self._dim)]
        kind = f"a scalar or a {self._dim} by {self._dim} matrix"
        return self._bind(name, value, _Rules(shapes, kind, everywhere=True))

    def call(self, name: str, function: Callable[..., Any], *arguments: Any) -> Expr:
        """Return as UFL what `function` gives, with its errors put in the user's terms."""
        with about(name), collectively(self._domain.comm):
            try:
                result = call_strictly(function, *arguments)
            except InputError:
                raise
            except Exception as error:
                raise InputError(
                    f"{name} could not be evaluated ({type(error).__name__}: {error}). "
                    f"{_UFL_SPELLING} x has {self._dim} entries here."
                ) from error
            return self._as_ufl(name, result)

    def _bind(self, name: str, value: Coefficient, rules: _Rules) -> Expr:
        parts = [(key,) for key in value] if isinstance(value, Mapping) else [()]
        bound = []
        for part, (label, piece) in zip(parts, pieces(name, value).items(), strict=True):
            with about(name, *part):
                bound.append(self._piece(label, piece, rules))
        if isinstance(value, Mapping):
            with about(name):
                bound = [self._by_region(name, list(value), bound, rules.everywhere)]
        self.bound[name] = bound[0]
        return bound[0]

    def _piece(self, name: str, value: Coefficient, rules: _Rules) -> Expr:
        expression = self._evaluate(name, value, rules.variables)
        if isinstance(expression, classes.Zero) and not expression.ufl_shape:
            expression = ufl.zero(*rules.shapes[0])
        if expression.ufl_shape not in rules.shapes:
            hint = " On an interval, write x[0] for x." if expression.ufl_shape == (1,) else ""
            raise InputError(
                f"{name} must be {rules.kind}, but has the shape {expression.ufl_shape}.{hint}"
            )
        terminals = list(traverse_unique_terminals(expression))
        if not rules.on_boundary and any(isinstance(t, _ON_FACETS) for t in terminals):
            raise InputError(f"{name} holds a facet's normal or size, but lives in cells.")
        if any(terminal is self.unknown for terminal in terminals):
            _refuse_second_derivatives(name, expression, self.unknown)
        elif rules.needs_u and not isinstance(expression, classes.Zero):
            raise reaction_without_u(name, value)
        return expression

    def _evaluate(self, name: str, value: Coefficient, allowed: Collection[str]) -> Expr:
        if not is_function(value):
            return self._as_ufl(name, value)
        symbols = {"x": Position(self._mesh), "t": self.t, "u": self.u} | self._fields
        if "u" in allowed:
            allowed = list(symbols)
        variables = _Variables(name, {k: as_symbol(s) for k, s in symbols.items() if k in allowed})
        return self.call(name, call_by_name, name, value, variables)

    def _as_ufl(self, name: str, value: Any) -> Expr:
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, list | tuple) and value:
            entries = [self._as_ufl(name, entry) for entry in value]
            if len({entry.ufl_shape for entry in entries}) > 1:
                raise InputError(f"The rows of {name} must be equally long.")
            return ufl.as_tensor(entries)
        if isinstance(value, Real):
            if not math.isfinite(value):
                raise InputError(f"{name} is {value} from t = 0 on, but must be finite.")
            return Number(self._mesh, float(value)) if value else classes.Zero()
        if isinstance(value, classes.Condition) or not isinstance(value, classes.Expr):
            raise InputError(f"{name} must give a number or UFL, not {value}. {_UFL_SPELLING}")
        if value.ufl_free_indices:
            raise InputError(f"{name} has a free index. Sum over it, or close it by ufl.as_tensor.")
        for terminal in traverse_unique_terminals(value):
            self._admit(name, terminal)
        return lift_literals(value, self._mesh)

    def _admit(self, name: str, terminal: Expr) -> None:
        if isinstance(terminal, classes.ComplexValue | classes.Argument):
            raise InputError(f"{name} must be real, and hold no test or trial function.")
        own = self._mesh.ufl_domain()
        if any(domain != own for domain in ufl.domain.extract_domains(terminal)):
            raise InputError(
                f"{name} lives on another mesh than the one given to the solver. Write it as a "
                "function of x, or interpolate it onto this mesh."
            )
        is_input = isinstance(terminal, fem.Constant | fem.Function)
        is_known = any(terminal is known for known in (self.unknown, *self.inputs))
        if is_input and not is_known and not isinstance(terminal, Number):
            self.inputs.append(terminal)

    def _by_region(self, name: str, keys: list[Any], bound: list[Expr], everywhere: bool) -> Expr:
        marker = new_function(self._domain.dg_space(0))
        dofs = marker.function_space.dofmap.list[:, 0]
        for number, cells in enumerate(self._domain.disjoint_cells(keys), start=1):
            marker.x.array[dofs[cells]] = number
        if everywhere and self._domain.comm.allreduce(int((marker.x.array == 0).any())):
            raise InputError(
                f"{name} is given for {keys}, which leave some cells out. Give it for every "
                f"region; this domain has {list(self._domain.region_names)}."
            )
        shape = max(piece.ufl_shape for piece in bound)
        unit = ufl.Identity(self._dim) if len(shape) == 2 else ufl.as_vector([1.0])
        result = ufl.zero(*shape)
        for number, piece in enumerate(bound, start=1):
            widened = piece if piece.ufl_shape == shape else piece * unit
            result = ufl.conditional(ufl.eq(marker, number), widened, result)
        return result


def _function_of(u: Expr) -> fem.Function:
    return next(each for each in traverse_unique_terminals(u) if isinstance(each, fem.Function))


def derivative_order(expression: Expr, u: Expr) -> int:
    """The order of the highest derivative in space of u, or of the function that holds u."""
    highest, u = 0, _function_of(u)
    if extract_type(expression, classes.Derivative):
        for node in extract_type(expand_derivatives(expression), classes.Grad):
            order = 0
            while isinstance(node, classes.Grad):
                order, (node,) = order + 1, node.ufl_operands
            highest = max(highest, order if node is u else 0)
    return highest


def _refuse_second_derivatives(name: str, expression: Expr, u: fem.Function) -> None:
    if derivative_order(expression, u) > 1:
        raise InputError(
            f"{name} holds a second derivative of u, which would not reach across the facets "
            "between cells. Give such a term as `diffusion`."
        )

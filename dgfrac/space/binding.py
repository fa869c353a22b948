"""Turning users' coefficients into UFL on one mesh."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type
from ufl.corealg.traversal import traverse_unique_terminals

from dgfrac.arrays import Array
from dgfrac.errors import InputError
from dgfrac.mesh.domain import Domain
from dgfrac.model.coefficients import Coefficient, call_by_name, is_function, pieces
from dgfrac.model.problem import reaction_without_u
from dgfrac.parallel import collectively
from dgfrac.symbolic.literals import Expr, Number, Time, lift_literals
from dgfrac.symbolic.symbols import Position

_ON_FACETS = classes.GeometricFacetQuantity
_UFL_SPELLING = (
    "x, t and u are UFL symbols, not numbers: write x[0] for the first coordinate, ** for a "
    "power, ufl.sin for math.sin or numpy.sin, ufl.conditional(ufl.lt(t, 1), a, b) for "
    "`a if t < 1 else b`, ufl.And for `and` or a chain of <, and ufl.min_value or ufl.max_value "
    "for min or max."
)


class Binder:
    """Binds coefficients to a domain, a time `t` and an unknown `u`. Collective.

    Attributes:
        bound: The UFL of each coefficient so far, by name.
        inputs: The user's own constants and functions that these hold.
    """

    def __init__(self, domain: Domain, u: fem.Function) -> None:
        self._domain, self._mesh = domain, domain.mesh
        self._dim = domain.mesh.geometry.dim
        self.t, self.u = Time(domain.mesh, 0.0), u
        self.bound: dict[str, Expr] = {}
        self.inputs: list[fem.Constant | fem.Function] = []

    def scalar(self, name: str, value: Coefficient, *, on_boundary: bool = False) -> Expr:
        return self._bind(name, value, [()], "a scalar", on_boundary=on_boundary)

    def reaction(self, name: str, value: Coefficient) -> Expr:
        """A scalar that in each region is zero or depends on u."""
        return self._bind(name, value, [()], "a scalar", needs_u=True)

    def vector(self, name: str, value: Coefficient) -> Expr:
        shapes = [(self._dim,), ()] if self._dim == 1 else [(self._dim,)]
        bound = self._bind(name, value, shapes, f"a vector of {self._dim} entries")
        return bound if bound.ufl_shape else ufl.as_vector([bound])

    def diffusivity(self, name: str, value: Coefficient) -> Expr:
        shapes = [(), (self._dim, self._dim)]
        kind = f"a scalar or a {self._dim} by {self._dim} matrix"
        return self._bind(name, value, shapes, kind, everywhere=True)

    def input_values(self) -> list[Array]:
        """The arrays that hold the values of `inputs`."""
        return [i.x.array if isinstance(i, fem.Function) else i.value for i in self.inputs]

    def call(self, name: str, function: Callable[..., Any], *arguments: Any) -> Expr:
        """Return as UFL what `function` gives, with its errors put in the user's terms."""
        with collectively(self._domain.comm):
            try:
                result = function(*arguments)
            except InputError:
                raise
            except Exception as error:
                raise InputError(
                    f"{name} could not be evaluated ({type(error).__name__}: {error}). "
                    f"{_UFL_SPELLING} x has {self._dim} entries here."
                ) from error
            return self._as_ufl(name, result)

    def _bind(
        self,
        name: str,
        value: Coefficient,
        shapes: list[Any],
        kind: str,
        *,
        everywhere: bool = False,
        on_boundary: bool = False,
        needs_u: bool = False,
    ) -> Expr:
        bound = []
        for label, piece in pieces(name, value).items():
            expression = self._evaluate(label, piece)
            if isinstance(expression, classes.Zero) and not expression.ufl_shape:
                expression = ufl.zero(*shapes[0])
            if expression.ufl_shape not in shapes:
                hint = " On an interval, write x[0] for x." if expression.ufl_shape == (1,) else ""
                raise InputError(
                    f"{label} must be {kind}, but has the shape {expression.ufl_shape}.{hint}"
                )
            terminals = list(traverse_unique_terminals(expression))
            if not on_boundary and any(isinstance(t, _ON_FACETS) for t in terminals):
                raise InputError(f"{label} holds a facet's normal or size, but lives in cells.")
            if any(terminal is self.u for terminal in terminals):
                _refuse_second_derivatives(label, expression, self.u)
            elif needs_u and not isinstance(expression, classes.Zero):
                raise reaction_without_u(label, piece)
            bound.append(expression)
        if isinstance(value, Mapping):
            bound = [self._by_region(name, list(value), bound, everywhere)]
        self.bound[name] = bound[0]
        return bound[0]

    def _evaluate(self, name: str, value: Coefficient) -> Expr:
        variables = {"x": Position(self._mesh), "t": self.t, "u": self.u}
        if is_function(value):
            return self.call(name, call_by_name, name, value, variables)
        return self._as_ufl(name, value)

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
        is_known = any(terminal is known for known in (self.u, *self.inputs))
        if is_input and not is_known and not isinstance(terminal, Number):
            self.inputs.append(terminal)

    def _by_region(self, name: str, keys: list[Any], bound: list[Expr], everywhere: bool) -> Expr:
        marker = fem.Function(self._domain.dg_space(0))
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


def derivative_order(expression: Expr, u: fem.Function) -> int:
    """The order of the highest derivative of u in space."""
    highest = 0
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

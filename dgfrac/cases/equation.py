"""[equation] and [boundary]: a `Problem` for any values of the parameters."""

from collections.abc import Collection, Iterator
from functools import partial
from typing import Any

from ufl.domain import extract_unique_domain

from dgfrac.cases.derivative import read_derivative
from dgfrac.cases.entry import Entry, alternatives
from dgfrac.cases.keys import COEFFICIENTS, CONDITIONS
from dgfrac.cases.parameters import Parameters, Scalar, Values
from dgfrac.model.boundary import Condition, Dirichlet, Inflow, Neumann, Robin
from dgfrac.model.coefficients import Coefficient
from dgfrac.model.problem import Problem
from dgfrac.symbolic.literals import Number

type Tensor = Scalar | list[Tensor]

_KINDS: dict[str, type[Condition]] = dict(
    zip(CONDITIONS, (Dirichlet, Neumann, Robin, Inflow), strict=True)
)
_RANKS = {"velocity": 1, "diffusion": 2}
_WITHOUT_U = ("initial", "dirichlet")


class Field:
    """A coefficient: one formula, a vector or matrix of them, or one of these for each region.

    Attributes:
        regions: The entry for each region, or nothing if one value holds everywhere.
    """

    def __init__(self, name: str, entry: Entry, parameters: Parameters) -> None:
        self.entry, self._rank = entry, _RANKS.get(name, 0)
        self.regions = entry.named() if isinstance(entry.value, dict) else {}
        variables = "xyzt" if name in _WITHOUT_U else "xyztu"
        self._pieces = [
            (each, _read_tensor(each, self._rank, parameters, tuple(variables)))
            for each in self.regions.values() or [entry]
        ]

    def scalars(self) -> Iterator[Scalar]:
        return _flat([piece for _, piece in self._pieces])

    def coefficient(self, values: Values, varying: Collection[str]) -> Coefficient:
        pieces = [_coefficient(piece, values, varying) for _, piece in self._pieces]
        return dict(zip(self.regions, pieces, strict=True)) if self.regions else pieces[0]

    def check_shape(self, dim: int) -> None:
        unit = [[int(i == j) for j in range(dim)] for i in range(dim)]
        for entry, piece in self._pieces:
            if not isinstance(piece, list):
                if self._rank == 1 and dim > 1 and entry.value not in (0, "0"):
                    raise entry.expected(f"one entry for each axis, as in {unit[0]}")
            elif self._rank == 1 and len(piece) != dim:
                raise entry.expected(f"one entry for each axis, as in {unit[0]}")
            elif self._rank == 2 and [_length(row) for row in piece] != [dim] * dim:
                raise entry.expected(f"one value, or a matrix such as {unit}")


class Equation:
    """The derivative, the coefficients and the boundary conditions of a case.

    Attributes:
        fields: Every coefficient, those of boundary conditions too.
        boundaries: The entry for each part of the boundary that has a condition of its own.
    """

    def __init__(self, table: Entry, boundary: Entry, parameters: Parameters) -> None:
        self._table, self._parameters = table, parameters
        self._derivative = read_derivative(table, parameters)
        self._coefficients = {
            name: Field(name, table[name], parameters) for name in COEFFICIENTS if table[name]
        }
        self.boundaries = _parts(boundary)
        self._whole = not self.boundaries and boundary.value != {}
        self._conditions = {
            name: _read_condition(entry, parameters)
            for name, entry in (self.boundaries or {"": boundary}).items()
            if self.boundaries or entry.value
        }
        self.fields = [*self._coefficients.values()]
        self.fields += [field for _, fields in self._conditions.values() for field in fields]
        self._check_reaction()

    def problem(self, values: Values) -> Problem:
        varying = self._parameters.varying()
        given = {
            name: field.coefficient(values, varying) for name, field in self._coefficients.items()
        }
        conditions = {
            name: kind(*(field.coefficient(values, varying) for field in fields))
            for name, (kind, fields) in self._conditions.items()
        }
        boundary = conditions.get("", Dirichlet(0.0)) if self._whole else conditions
        with self._table.blamed():
            return Problem(self._derivative(values), boundary=boundary, **given)

    def _check_reaction(self) -> None:
        for scalar in self._coefficients["reaction"].scalars() if self._table["reaction"] else ():
            formula = scalar.formula
            if "u" not in formula.names and (formula.names or scalar({})):
                rate = formula.text if formula.text.replace(".", "").isalnum() else "rate"
                raise scalar.entry.error(
                    f'It is the whole term, not a rate. For a rate write "{rate}*u"; '
                    "a term without u belongs in source, with the other sign."
                )


def _parts(table: Entry) -> dict[str, Entry]:
    """The parts that [boundary] names: none if it is itself one condition for them all."""
    entries = table.named()
    parts = {name: entry for name, entry in entries.items() if isinstance(entry.value, dict)}
    for name in (name for name in entries if name not in parts):
        if name.lower() not in CONDITIONS:
            raise entries[name].expected(
                f"a condition such as {{ dirichlet = 0 }}, with {alternatives(CONDITIONS)}"
            )
        if parts:
            raise entries[name].error(
                f"A condition for the whole boundary conflicts with that on {next(iter(parts))}. "
                "Give one for each part, as in right = { dirichlet = 0 }."
            )
    return parts


def _read_condition(table: Entry, parameters: Parameters) -> tuple[type[Condition], list[Field]]:
    table.allow(CONDITIONS)
    name = table.exactly_one_of(*CONDITIONS)
    entries = table[name].listed("two values, [h, g]", 2) if name == "robin" else [table[name]]
    return _KINDS[name], [Field(name, entry, parameters) for entry in entries]


def _read_tensor(
    entry: Entry, rank: int, parameters: Parameters, variables: Collection[str]
) -> Tensor:
    if isinstance(entry.value, list) and entry.value and rank:
        return [_read_tensor(each, rank - 1, parameters, variables) for each in entry.several()]
    return parameters.scalar(entry, variables)


def _flat(tensor: Tensor) -> Iterator[Scalar]:
    if isinstance(tensor, Scalar):
        yield tensor
    else:
        for each in tensor:
            yield from _flat(each)


def _length(row: Tensor) -> int:
    return len(row) if isinstance(row, list) else 0


def _coefficient(tensor: Tensor, values: Values, varying: Collection[str]) -> Coefficient:
    def evaluated(part: Tensor, symbols: dict[str, Any], mesh: Any = None) -> Any:
        if isinstance(part, list):
            return [evaluated(each, symbols, mesh) for each in part]
        if part.formula.names <= values.keys():
            return part(values)
        with part.entry.blamed():
            return part.formula.ufl({**values, **symbols}, varying, partial(Number, mesh))

    def of_x_t_u(x: Any, t: Any, u: Any) -> Any:
        return evaluated(
            tensor, dict(zip("xyz", x, strict=False), t=t, u=u), extract_unique_domain(x)
        )

    names = {name for scalar in _flat(tensor) for name in scalar.formula.names}
    if names <= values.keys():
        return evaluated(tensor, {})
    return of_x_t_u if "u" in names else lambda x, t: of_x_t_u(x, t, None)

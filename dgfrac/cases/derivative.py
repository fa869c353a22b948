"""The time derivative in [equation]: one order, a distribution of orders, or a sum of terms."""

from collections.abc import Callable

from dgfrac.cases.entry import Entry
from dgfrac.cases.keys import DERIVATIVE
from dgfrac.cases.parameters import Parameters, Values
from dgfrac.model.derivatives import Caputo, Combination, Derivative, Distributed

MAX_TERMS = 100

type Recipe = Callable[[Values], Derivative]


def read_derivative(table: Entry, parameters: Parameters) -> Recipe:
    """Return the derivative as a function of the parameters' values."""
    if table.exactly_one_of("order", "terms", "distributed") != "terms":
        return _read_term(table, parameters)
    table.forbid(DERIVATIVE, "It belongs inside a term, not beside terms.")
    entries = table["terms"].listed("a list such as [{ order = 1 }, { order = 0.5, weight = 2 }]")
    if len(entries) > MAX_TERMS:
        raise table["terms"].error(f"The limit is {MAX_TERMS} terms. Use distributed for more.")
    terms = [_read_weighted_term(entry, parameters) for entry in entries]

    def total(values: Values) -> Derivative:
        if not (parts := tuple(part for term in terms for part in term(values).terms)):
            raise table["terms"].error("No term has a weight above 0. Give at least one.")
        return Combination(parts)

    return total


def _read_weighted_term(table: Entry, parameters: Parameters) -> Recipe:
    if not isinstance(table.value, dict):
        raise table.expected("a term such as { order = 0.5, weight = 2 }")
    table.allow((*DERIVATIVE, "weight"))
    term, weight = _read_term(table, parameters), _optional(table["weight"], parameters, 1.0)

    def weighted(values: Values) -> Derivative:
        derivative, factor = term(values), weight(values)
        if factor < 0:
            raise table["weight"].error(f"A weight must be 0 or more, not {factor:g}.")
        return factor * derivative

    return weighted


def _read_term(table: Entry, parameters: Parameters) -> Recipe:
    if table.exactly_one_of("order", "distributed") == "order":
        table.forbid(("lower", "upper"), "It goes with distributed, not with order.")
        return _read_caputo(table, parameters)
    table.forbid(("tempering",), "It goes with order, not with distributed.")
    weight = parameters.scalar(table["distributed"], ["order"])
    lower = _optional(table["lower"], parameters, 0.0)
    upper = _optional(table["upper"], parameters, 1.0)

    def distributed(values: Values) -> Derivative:
        with weight.entry.blamed():
            return Distributed(
                lambda order: weight({**values, "order": order}), lower(values), upper(values)
            )

    return distributed


def _read_caputo(table: Entry, parameters: Parameters) -> Recipe:
    order = parameters.scalar(table["order"])
    tempering = _optional(table["tempering"], parameters, 0.0)

    def caputo(values: Values) -> Derivative:
        with table["order"].blamed():
            untempered = Caputo(order(values))
        with table["tempering"].blamed():
            return Caputo(untempered.order, tempering=tempering(values))

    return caputo


def _optional(entry: Entry, parameters: Parameters, default: float) -> Callable[[Values], float]:
    return parameters.scalar(entry) if entry else lambda values: default

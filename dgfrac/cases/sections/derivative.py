"""The time derivative in [equation]: one order, a distribution of orders, or a sum of terms."""

from collections.abc import Callable

from dgfrac.cases.entry import Entry
from dgfrac.cases.keys import TERM
from dgfrac.cases.sections.parameters import Parameters, Values
from dgfrac.model.derivatives import Caputo, Combination, Derivative, Distributed, Exchange

MAX_TERMS = 100

type Recipe = Callable[[Values], Derivative]


class Derivatives:
    """One derivative, or one for each region.

    Attributes:
        entry: The key that states it.
        regions: The entry for each region, or nothing if one derivative holds everywhere.
    """

    def __init__(self, table: Entry, parameters: Parameters) -> None:
        if table["exchange"]:
            raise table["exchange"].error(
                "It is a term, as in terms = [{ order = 1 }, { exchange = 3, weight = 0.5 }]."
            )
        key = table.exactly_one_of("order", "terms", "distributed")
        if key == "terms":
            table.forbid(TERM, "It belongs inside a term, not beside terms.")
        self.entry = entry = table[key]
        self.regions = entry.named() if isinstance(entry.value, dict) else {}
        self._recipes = [
            _read_sum(each, parameters) if key == "terms" else _read_term(table, each, parameters)
            for each in self.regions.values() or [entry]
        ]

    def each(self, values: Values) -> list[Derivative]:
        return [recipe(values) for recipe in self._recipes]

    def derivative(self, values: Values) -> Derivative | dict[str, Derivative]:
        each = self.each(values)
        return dict(zip(self.regions, each, strict=True)) if self.regions else each[0]


def _read_sum(listed: Entry, parameters: Parameters) -> Recipe:
    entries = listed.listed("a list such as [{ order = 1 }, { order = 0.5, weight = 2 }]")
    if len(entries) > MAX_TERMS:
        raise listed.error(f"The limit is {MAX_TERMS} terms. Use distributed for more.")
    terms = [_read_weighted_term(entry, parameters) for entry in entries]

    def total(values: Values) -> Derivative:
        if not (parts := tuple(part for term in terms for part in term(values).all_terms)):
            raise listed.error("No term has a weight above 0. Give at least one.")
        return Combination(parts)

    return total


def _read_weighted_term(table: Entry, parameters: Parameters) -> Recipe:
    if not isinstance(table.value, dict):
        raise table.expected("a term such as { order = 0.5, weight = 2 }")
    table.allow((*TERM, "weight"))
    entry = table[table.exactly_one_of("order", "distributed", "exchange")]
    term = _read_term(table, entry, parameters)
    weight = parameters.scalar(table["weight"].or_default(1))

    def weighted(values: Values) -> Derivative:
        derivative, factor = term(values), weight(values)
        if factor < 0:
            raise table["weight"].error(f"A weight must be 0 or more, not {factor:g}.")
        return factor * derivative

    return weighted


def _read_term(table: Entry, entry: Entry, parameters: Parameters) -> Recipe:
    """`entry` is the table's order, distribution or rate, or that of one region."""
    kind = table.exactly_one_of("order", "distributed", "exchange")
    if kind != "distributed":
        table.forbid(("lower", "upper"), f"It goes with distributed, not with {kind}.")
    if kind != "order":
        table.forbid(("tempering",), f"It goes with order, not with {kind}.")
    return _READERS[kind](table, entry, parameters)


def _read_exchange(table: Entry, entry: Entry, parameters: Parameters) -> Recipe:
    rate = parameters.scalar(entry)

    def exchange(values: Values) -> Derivative:
        with entry.blamed():
            return Exchange(rate(values))

    return exchange


def _read_distributed(table: Entry, entry: Entry, parameters: Parameters) -> Recipe:
    weight = parameters.scalar(entry, ["order"])
    lower = parameters.scalar(table["lower"].or_default(0))
    upper = parameters.scalar(table["upper"].or_default(1))

    def distributed(values: Values) -> Derivative:
        with weight.entry.blamed():
            return Distributed(
                lambda order: weight({**values, "order": order}), lower(values), upper(values)
            )

    return distributed


def _read_caputo(table: Entry, entry: Entry, parameters: Parameters) -> Recipe:
    order = parameters.scalar(entry, ["t"])
    tempering = parameters.scalar(table["tempering"].or_default(0))

    def caputo(values: Values) -> Derivative:
        def order_at(t: float) -> float:
            return order({**values, "t": t})

        with entry.blamed():
            untempered = Caputo(order_at if "t" in order.formula.names else order(values))
        with table["tempering"].blamed():
            return Caputo(untempered.order, tempering=tempering(values))

    return caputo


_READERS = {"order": _read_caputo, "distributed": _read_distributed, "exchange": _read_exchange}

"""Choosing rows by the value in a column."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from dgfrac.errors import InputError
from dgfrac.files.tables.cells import Cell, readings

type Where = Mapping[Any, Any]
"""For each column a number, a text, a list of these, or a function of a number that says yes."""


def row_test(column: object, wanted: Any, decimal: str | None = None) -> Callable[[Cell], bool]:
    """Return the test of a cell. Text matches in any letter case."""

    def numbers(cell: Cell) -> list[float]:
        found = readings(cell)
        return [found[mark] for mark in (decimal or ".,") if mark in found][:1]

    if callable(wanted):
        return lambda cell: any(map(wanted, numbers(cell)))
    choices = list(wanted) if isinstance(wanted, list | tuple | set | np.ndarray) else [wanted]
    if not all(isinstance(choice, str | Real) for choice in choices):
        raise InputError(
            f"where must give {column!r} a number, a text, a list of them or a function, not "
            f"{wanted!r}.",
            subject="where",
        )
    texts = {choice.strip().casefold() for choice in choices if isinstance(choice, str)}
    values = {choice for choice in choices if not isinstance(choice, str)}
    values |= {number for text in texts for number in numbers(text)}
    return lambda cell: str(cell).casefold() in texts or not values.isdisjoint(numbers(cell))


def checked_where(where: Where | None) -> Where:
    if where is not None and not isinstance(where, Mapping):
        raise InputError(
            f"where must map columns to values, as in {{'well': 'A'}}, not {where!r}.",
            subject="where",
        )
    return where or {}


def nothing_selected(source: str, cells: Mapping[Any, list[Cell]]) -> InputError:
    """The error for a selection that no row meets, given the cells of its columns."""
    held = (
        f"{column!r} holds {', '.join(map(str, list(dict.fromkeys(found))[:8]))}"
        for column, found in cells.items()
    )
    return InputError(
        f"{source}: no row meets the selection in where. Among other values, {'; '.join(held)}.",
        subject="where",
    )

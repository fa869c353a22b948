"""Turning cells into numbers, with one decimal mark for the whole table."""

from collections.abc import Sequence

import numpy as np

from dgfrac.arrays import Array
from dgfrac.errors import InputError
from dgfrac.files.tables.cells import Cell, advice, is_missing, readings
from dgfrac.files.tables.header import Column, Sheet


def read_numbers(
    sheet: Sheet, rows: dict[int, list[Cell]], names: Sequence[Column], decimal: str | None
) -> tuple[Array, list[str]]:
    """Return the values, with NaN where one is missing, and a note on any assumption."""
    options = {cell: readings(cell) for cells in rows.values() for cell in cells}
    marks_shown = {mark for found in options.values() if len(found) == 1 for mark in found}
    notes: list[str] = []

    def number(line: int, name: Column, cell: Cell) -> float:
        found = options[cell]
        if decimal in found or (decimal is None and len(set(found.values())) == 1):
            return found[decimal or next(iter(found))]
        if is_missing(cell):
            return np.nan
        where = f"{sheet.source}, line {line}: {cell!r:.60} in column {name!r}"
        if not found:
            raise InputError(f"{where} is not a number. {advice(cell)}")
        if decimal:
            raise InputError(f'{where} does not fit decimal = "{decimal}". Change one of them.')
        mark = "." if "." in str(cell) else ","
        if marks_shown == {mark}:
            return found[mark]
        if mark == "." and not marks_shown and sheet.header.separator not in (";", ""):
            if sheet.header.separator != "," and not notes:
                notes.append(f"The point in {cell} (line {line}) was taken as a decimal point.")
            return found[mark]
        raise InputError(
            f"{where} could be {min(found.values(), key=abs):g} or "
            f"{max(found.values(), key=abs):g}. Name the decimal mark with "
            'decimal = "." or decimal = ",", or save the numbers with a fourth decimal and '
            "no thousands separators."
        )

    values = [
        [number(line, name, cell) for name, cell in zip(names, cells, strict=True)]
        for line, cells in rows.items()
    ]
    return np.array(values, dtype=float).reshape(-1, len(names)), notes

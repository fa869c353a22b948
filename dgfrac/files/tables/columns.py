"""Read columns of numbers from a data file as people save it.

Formats. The content decides, not the file's name. Text may be in any encoding that `files.text`
reads, with cells separated by tabs, semicolons, commas, vertical bars or runs of spaces, or by what
Excel's first line `sep=;` declares. Cells may be quoted, and lines may end in a separator. In an
xlsx workbook the one sheet that has the columns is read, hidden rows included; if several have
them, `sheet` must choose. Numbers may be stored as text, and formulas give their saved results.

The header is the line, among the first 1000, that holds every wanted name; it may be a comment.
An exact match comes first, then one that ignores letter case, then also spaces, underscores and
hyphens, then a unit, as in "t (s)" or "t [s]". Units are never converted. Other columns may hold
anything. Columns can also be chosen by their numbers from 1, and then need no header.

Numbers are written 1.5, 1,5, 1.5e-3 or 1.5D-3, with either minus sign, and may have their
thousands grouped: 1,234.5, 1.234,5, 1 234 or 1'234. A number like 1,234 or 1.234 has two readings.
Its mark is a decimal mark if other wanted cells show that mark, and only that one, to be so. If
they show neither, 1.234 has a decimal point in a comma-separated file, and also, with a note in the
report, where tabs, bars or spaces separate. Anything else is refused unless `decimal` is given.

Skipped, counted and reported: lines above the header, comments (lines that start with #, %, //, !
or ```), blank rows, one row of units under the header, repeats of the header, and rows in which a
wanted cell is empty or holds NA, N/A, n.a., #N/A, NaN, null, none, missing, nd, n.d. or only
dashes, dots or question marks. So are rows such as Total, Mean or SD and, with a warning, rows with
a code for a gap, such as −9999. A remark that starts with # after the last column is ignored.

Refused, with the file, the line, the value and a fix: any other text in a wanted column (dates,
percentages, "<0.01", infinity, formulas without a saved result), rows with too few or too many
cells, unquoted decimal commas between commas, and a wanted name that two columns share. Whole
numbers between commas that could be decimals pushed into a spare column draw a warning.

Limits: a file of 10,000,000 bytes (`MAX_BYTES`); for a workbook also 50,000,000 bytes unpacked and
2,000,000 cells.
"""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import compress
from numbers import Integral
from typing import Any, Literal

import numpy as np

from dgfrac.arrays import Array
from dgfrac.errors import InputError, InputWarning, warn
from dgfrac.files.tables.cells import Cell, is_label, is_missing
from dgfrac.files.tables.decimals import read_numbers
from dgfrac.files.tables.delimited import doubt_about_commas, read_delimited
from dgfrac.files.tables.frames import column_names, read_frame
from dgfrac.files.tables.header import Column, Row, Sheet, positions
from dgfrac.files.tables.not_data import gap_codes, summary_lines
from dgfrac.files.tables.row_filter import Where, checked_where, nothing_selected, row_test
from dgfrac.files.tables.workbook import read_workbook
from dgfrac.files.text import read_bytes

MAX_BYTES = 10_000_000
"""The size of the largest data file."""

_LINES_SHOWN = 8


@dataclass(frozen=True, eq=False)
class Columns:
    """Columns of finite numbers, and an account of what was left out.

    Attributes:
        source: The file, and for a workbook the sheet, as messages name it.
        columns: The values under each name or number, spelt as it was asked for.
        labels: What the header calls each, with its unit; empty if there is no header.
        lines: The line of the file that each row came from, counted from 1.
        skipped: The lines that were left out for each reason that occurred: "above the header",
            "comment", "blank", "units", "repeated header", "summary", "not selected" or
            "missing value".
        notes: What had to be assumed.
    """

    source: str
    columns: Mapping[Column, Array]
    labels: Mapping[Column, str]
    lines: tuple[int, ...]
    skipped: Mapping[str, tuple[int, ...]]
    notes: tuple[str, ...]

    def __getitem__(self, name: Column) -> Array:
        return self.columns[name]

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def counts(self) -> dict[str, int]:
        """The number of lines left out for each reason."""
        return {reason: len(lines) for reason, lines in self.skipped.items()}

    @property
    def report(self) -> str:
        """A few lines that tell the user what was read, skipped and assumed."""
        report = [f"Read {_counted(len(self), 'row')} from {self.source}."]
        for reason, lines in self.skipped.items():
            shown = ", ".join(map(str, lines[:_LINES_SHOWN]))
            if len(lines) > _LINES_SHOWN:
                shown += ", ..."
            report.append(f"Skipped {_counted(len(lines), 'line')} ({reason}): {shown}.")
        return "\n".join([*report, *self.notes])


def read_table(
    path: Any,
    columns: Iterable[Column],
    *,
    where: Where | None = None,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> Columns:
    """Read some columns of a text file, an xlsx workbook or a frame.

    Args:
        path: The data file, or a table in memory that gives its columns by name.
        columns: Names in its header, or numbers from 1.
        where: The rows to keep, by the values in some columns.
        sheet: The sheet of a workbook, needed only if several have these columns.
        decimal: The decimal mark, needed only if the numbers leave it in doubt.
    """
    names = list(dict.fromkeys([columns] if isinstance(columns, str) else columns))
    where = checked_where(where)
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.', subject="decimal")
    found = _open(path, list(dict.fromkeys([*names, *where])), sheet)
    indices = list(positions(found, names).values())
    rows, skipped = _sort_rows(found, indices)
    doubts = []
    if (doubt := doubt_about_commas(found, rows, indices)) and decimal != ".":
        if decimal == ",":
            raise InputError(doubt)
        doubts.append(doubt)
    selected = _selected(found, rows, where, decimal)
    skipped["not selected"] = sorted({row.line for row in rows} - {row.line for row in selected})
    kept = {row.line: _cells(row, indices) for row in selected}
    values, notes = read_numbers(found, kept, names, decimal)
    lines = np.array(list(kept), dtype=int)
    for name, column in zip(names, values.T, strict=True):
        if (coded := gap_codes(column)).any():
            doubts.append(
                f"{found.source}, line {lines[coded][0]}: {column[coded][0]:g} in column {name!r} "
                f"was taken for a missing value, so {_counted(sum(coded), 'row')} went unused."
            )
            column[coded] = np.nan
    complete = ~np.isnan(values).any(axis=1)
    skipped["missing value"] = lines[~complete].tolist()
    if not complete.any():
        raise InputError(
            f"{found.source}: no row under the header on line {found.header.line} has a number in "
            f"each of the columns {', '.join(map(repr, names))}. Check that these hold the data."
        )
    for doubt in doubts:
        warn(doubt, InputWarning)
    return Columns(
        found.source,
        dict(zip(names, values[complete].T, strict=True)),
        dict(zip(names, map(str, _cells(found.header, indices)), strict=True)),
        tuple(lines[complete].tolist()),
        {reason: tuple(numbers) for reason, numbers in skipped.items() if numbers},
        (*found.notes, *notes, *doubts),
    )


def _open(path: Any, names: list[Column], sheet: str | None) -> Sheet:
    if not names or not all(map(_is_column, names)):
        raise InputError(
            f"columns must be one or more names from the header, or numbers from 1, not {names!r}."
        )
    if column_names(path):
        return read_frame(path, names)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a data file, or a frame, not a {type(path).__name__}.")
    data = read_bytes(path, limit=MAX_BYTES, what="data file")
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, str(path), names, sheet)
    if sheet is not None:
        raise InputError(f"{path} is not an xlsx workbook, so it has no sheets. Leave out sheet.")
    return read_delimited(data, str(path), names)


def _is_column(name: object) -> bool:
    if isinstance(name, str):
        return bool(name.strip())
    return isinstance(name, Integral) and not isinstance(name, bool) and int(name) > 0


def _cells(row: Row, indices: Iterable[int]) -> list[Cell]:
    return [row.cells[index] if index < len(row.cells) else "" for index in indices]


def _sort_rows(sheet: Sheet, indices: list[int]) -> tuple[list[Row], dict[str, list[int]]]:
    """Return the rows of data, and the other lines by kind."""
    kept: list[Row] = []
    skipped: dict[str, list[int]] = defaultdict(list)
    last_above = sheet.header.line - 1 if any(sheet.header.cells) else sheet.header.line
    skipped["above the header"] = list(range(1, last_above + 1))
    names, summaries = _cells(sheet.header, indices), summary_lines(sheet.rows)
    for row in sheet.rows:
        cells = _cells(row, indices)
        if row.is_comment:
            skipped["comment"].append(row.line)
        elif all(cell == "" for cell in row.cells):
            skipped["blank"].append(row.line)
        elif cells == names and any(cells) and all(map(is_label, cells)):
            skipped["repeated header"].append(row.line)
        elif not kept and "units" not in skipped and _are_units(cells):
            skipped["units"].append(row.line)
        elif kept and row.line in summaries:
            skipped["summary"].append(row.line)
        elif row.fault:
            raise InputError(row.fault)
        else:
            kept.append(row)
    return kept, skipped


def _selected(sheet: Sheet, rows: list[Row], where: Where, decimal: str | None) -> list[Row]:
    cells, selected = {}, np.full(len(rows), True)
    for column, index in positions(sheet, list(where)).items():
        cells[column] = [_cells(row, [index])[0] for row in rows]
        test = row_test(column, where[column], decimal)
        selected &= np.array([test(cell) for cell in cells[column]], dtype=bool)
    if rows and not selected.any():
        raise nothing_selected(sheet.source, cells)
    return list(compress(rows, selected))


def _are_units(cells: list[Cell]) -> bool:
    return all(map(is_label, cells)) and not all(map(is_missing, cells))


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"

"""Read columns of numbers from a data file as people save it.

Formats. The content decides, not the file's name. Text may be in any encoding that `files.text`
reads, with cells separated by tabs, semicolons, commas, vertical bars or runs of spaces, or by what
Excel's first line `sep=;` declares. Cells may be quoted, and lines may end in a separator. In an
xlsx workbook the one sheet that has the columns is read, hidden rows included; if several have
them, `sheet` must choose. Numbers may be stored as text, and formulas give their saved results.

The header is the line, among the first 1000, that holds every wanted name; it may be a comment.
An exact match comes first, then one that ignores letter case, then also spaces, underscores and
hyphens, then a unit, as in "t (s)" or "t [s]". Units are never converted. Other columns may hold
anything.

Numbers are written 1.5, 1,5, 1.5e-3 or 1.5D-3, with either minus sign, and may have their
thousands grouped: 1,234.5, 1.234,5, 1 234 or 1'234. A number like 1,234 or 1.234 has two readings.
Its mark is a decimal mark if other wanted cells show that mark, and only that one, to be so. If
they show neither, 1.234 has a decimal point in a comma-separated file, and also, with a note in the
report, where tabs, bars or spaces separate. Anything else is refused unless `decimal` is given.

Skipped, counted and reported: lines above the header, comments (lines that start with #, %, //, !
or ```), blank rows, one row of units under the header, repeats of the header, and rows in which a
wanted cell is empty or holds NA, N/A, n.a., #N/A, NaN, null, none, missing, nd, n.d. or only
dashes, dots or question marks. A remark that starts with # after the last column is ignored.

Refused, with the file, the line, the value and a fix: any other text in a wanted column (dates,
percentages, "<0.01", infinity, formulas without a saved result), rows with too few or too many
cells, unquoted decimal commas between commas, and a wanted name that two columns share.

Limits: a file of 10,000,000 bytes (`MAX_BYTES`); for a workbook also 50,000,000 bytes unpacked and
2,000,000 cells.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dgfrac.arrays import Array
from dgfrac.errors import InputError
from dgfrac.files.tables.cells import Cell, advice, is_label, is_missing, readings
from dgfrac.files.tables.delimited import read_delimited
from dgfrac.files.tables.header import Sheet, positions
from dgfrac.files.tables.workbook import read_workbook
from dgfrac.files.text import FilePath, read_bytes

MAX_BYTES = 10_000_000
"""The size of the largest data file."""

_LINES_SHOWN = 8


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of finite numbers, and an account of what was left out.

    Attributes:
        source: The file, and for a workbook the sheet, as messages name it.
        columns: The values under each name, spelt as it was asked for.
        lines: The line of the file that each row came from, counted from 1.
        skipped: The lines that were left out for each reason that occurred: "above the header",
            "comment", "blank", "units", "repeated header" or "missing value".
        notes: What had to be assumed.
    """

    source: str
    columns: Mapping[str, Array]
    lines: tuple[int, ...]
    skipped: Mapping[str, tuple[int, ...]]
    notes: tuple[str, ...]

    def __getitem__(self, name: str) -> Array:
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
            shown += ", ..." * (len(lines) > _LINES_SHOWN)
            report.append(f"Skipped {_counted(len(lines), 'line')} ({reason}): {shown}.")
        return "\n".join([*report, *self.notes])


def read_table(
    path: FilePath,
    columns: Iterable[str],
    *,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> Table:
    """Read the named columns of a text file or an xlsx workbook.

    Args:
        path: The data file.
        columns: The names in its header.
        sheet: The sheet of a workbook, needed only if several have these columns.
        decimal: The decimal mark, needed only if the numbers leave it in doubt.
    """
    names = list(dict.fromkeys([columns] if isinstance(columns, str) else columns))
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"columns must be one or more names from the header, not {names!r}.")
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    data = read_bytes(path, limit=MAX_BYTES, what="data file")
    if data.startswith(b"PK\x03\x04"):
        found = read_workbook(data, str(path), names, sheet)
    elif sheet is None:
        found = read_delimited(data, str(path), names)
    else:
        raise InputError(f"{path} is not an xlsx workbook, so it has no sheets. Leave out sheet.")
    kept, skipped = _sort_rows(found, list(positions(found, names).values()))
    values, notes = _numbers(found, kept, names, decimal)
    complete = ~np.isnan(values).any(axis=1)
    lines = np.array(list(kept), dtype=int)
    if not complete.all():
        skipped["missing value"] = lines[~complete].tolist()
    if not complete.any():
        raise InputError(
            f"{found.source}: no row under the header on line {found.header.line} has a number in "
            f"each of the columns {', '.join(map(repr, names))}. Check that these hold the data."
        )
    return Table(
        found.source,
        {name: values[complete, index] for index, name in enumerate(names)},
        tuple(lines[complete].tolist()),
        {reason: tuple(numbers) for reason, numbers in skipped.items()},
        (*found.notes, *notes),
    )


def _sort_rows(
    sheet: Sheet, indices: list[int]
) -> tuple[dict[int, list[Cell]], dict[str, list[int]]]:
    """Return the wanted cells of each line of data, and the other lines by kind."""
    kept: dict[int, list[Cell]] = {}
    skipped: dict[str, list[int]] = defaultdict(list)
    if sheet.header.line > 1:
        skipped["above the header"] = list(range(1, sheet.header.line))
    names = [sheet.header.cells[index] for index in indices]
    for row in sheet.rows:
        cells = [row.cells[index] if index < len(row.cells) else "" for index in indices]
        if row.is_comment:
            skipped["comment"].append(row.line)
        elif all(cell == "" for cell in row.cells):
            skipped["blank"].append(row.line)
        elif cells == names and all(map(is_label, cells)):
            skipped["repeated header"].append(row.line)
        elif not kept and "units" not in skipped and _are_units(cells):
            skipped["units"].append(row.line)
        else:
            kept[row.line] = cells
    return kept, skipped


def _are_units(cells: list[Cell]) -> bool:
    return all(map(is_label, cells)) and not all(map(is_missing, cells))


def _numbers(
    sheet: Sheet, rows: dict[int, list[Cell]], names: Sequence[str], decimal: str | None
) -> tuple[Array, list[str]]:
    """Return the values, with NaN where one is missing, and a note on any assumption."""
    options = {cell: readings(cell) for cells in rows.values() for cell in cells}
    marks_shown = {mark for found in options.values() if len(found) == 1 for mark in found}
    notes: list[str] = []

    def number(line: int, name: str, cell: Cell) -> float:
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


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"

"""Find the row of a table that names the wanted columns."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from dgfrac.errors import InputError
from dgfrac.files.tables.cells import Cell, is_label, readings

MAX_HEADER_LINE = 1000
"""The last line on which a header is looked for."""

# A spreadsheet's errors, such as #N/A and #DIV/0!, are not comments.
HASH = r"#(?!N/A|[A-Z/0]+[!?])"
COMMENT = re.compile(rf'\s*"?({HASH}|%|//|!|```)[#% ]*')


@dataclass(frozen=True, slots=True)
class Row:
    """The cells of a line, as split at `separator`, and the number of lines that they span."""

    line: int
    cells: Sequence[Cell]
    separator: str = ""
    is_comment: bool = False
    span: int = 1


@dataclass(frozen=True)
class Sheet:
    """A header and the rows under it, with the name that messages give to their source."""

    source: str
    header: Row
    rows: list[Row]
    notes: tuple[str, ...] = ()


def find_header(rows: Sequence[Row], columns: Sequence[str]) -> Row | None:
    """Return the header among rows in order of line, where a line may be split in several ways."""
    header = None
    for row in rows:
        if header and row.line == header.line:
            continue
        if all(_matches(row, name) for name in columns):
            # A title may mention the names too, so the row nearest to the data wins.
            if header is None or header.is_comment or not row.is_comment:
                header = row
        elif header and row.separator == header.separator and _holds_data(row, header, columns):
            break
    return header


def positions(sheet: Sheet, columns: Sequence[str]) -> dict[str, int]:
    """Return the index of each wanted column, or refuse a header that leaves one in doubt."""
    where = f"{sheet.source}, line {sheet.header.line}"
    found: dict[str, int] = {}
    for name in columns:
        index, *others = _matches(sheet.header, name)
        if others:
            raise InputError(
                f"{where}: columns {index + 1} and {others[0] + 1} could both be {name!r}. "
                "Give them different names."
            )
        if rivals := [other for other in found if found[other] == index]:
            raise InputError(
                f"{where}: {rivals[0]!r} and {name!r} both match column {index + 1}. "
                "Ask for a different column for each."
            )
        found[name] = index
    return found


def describe_missing(rows: Sequence[Row], columns: Sequence[str]) -> str:
    """Say which columns are missing from the likeliest header, and which it has."""
    # The data begin at the first line that some way of splitting makes mostly numbers.
    data = next((row for row in rows if _numbers(row) > max(1, len(row.cells) / 2)), None)
    above = [
        row
        for row in rows
        if any(row.cells) and _numbers(row) < len(row.cells)
        if data is None or row.line < data.line
    ]
    if not above:
        return f"there is no header. Add a first line that names the columns {_listed(columns)}."

    def likelihood(row: Row) -> tuple[int, ...]:
        width = len(row.cells)
        return (
            sum(bool(_matches(row, name)) for name in columns),
            data is not None and (row.separator, width) == (data.separator, len(data.cells)),
            not row.is_comment,
            width > 1 and row.separator != " ",
            row.line if row.separator == " " else 0,  # any title splits at spaces
        )

    header = max(above, key=likelihood)
    missing = [name for name in columns if not _matches(header, name)]
    return (
        f"there is no column {_listed(missing)}. Line {header.line} has the columns "
        f"{_listed([cell for cell in header.cells if cell != ''])}. Ask for some of these (in a "
        "case file, under fit.columns), or give a position that has no column as a number."
    )


def _matches(row: Row, name: str) -> list[int]:
    """The cells that match most closely, so that t and T can be different columns."""
    labels = [cell if isinstance(cell, str) else f"{cell:g}" for cell in row.cells]
    spellings: tuple[Callable[[str], str], ...] = (str.strip, _folded, _joined)
    for candidates in (labels, [_without_unit(label) for label in labels]):
        for spell in spellings:
            wanted = spell(name)
            if found := [i for i, label in enumerate(candidates) if spell(label) == wanted]:
                return found
    return []


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _joined(name: str) -> str:
    return re.sub(r"[ _-]", "", _folded(name))


def _without_unit(label: str) -> str:
    return re.split(r"\s\(|\[", label)[0] if label.endswith((")", "]")) else label


def _holds_data(row: Row, header: Row, columns: Sequence[str]) -> bool:
    if row.is_comment or len(row.cells) < len(header.cells) - header.cells.count(""):
        return False
    wanted = {index for name in columns for index in _matches(header, name)}
    return all(index < len(row.cells) and not is_label(row.cells[index]) for index in wanted)


def _numbers(row: Row) -> int:
    return 0 if row.is_comment else sum(bool(readings(cell)) for cell in row.cells)


def _listed(names: Sequence[Cell]) -> str:
    return ", ".join(f"{name!r:.60}" for name in names[:40]) + ", ..." * (len(names) > 40)

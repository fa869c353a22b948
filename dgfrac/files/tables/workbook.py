"""Find a header and its rows in an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from contextlib import closing
from typing import Any

from dgfrac.errors import InputError
from dgfrac.files.tables.cells import Cell
from dgfrac.files.tables.header import (
    COMMENT,
    MAX_HEADER_LINE,
    Column,
    Row,
    Sheet,
    describe_missing,
    find_header,
)

MAX_UNPACKED_BYTES = 50_000_000
"""The most that a workbook may hold once it is unzipped."""
MAX_CELLS = 2_000_000
"""The most cells that are read from a workbook, with the empty ones between filled ones."""

# Strict Open XML differs from the usual kind in its namespaces, which openpyxl does not know.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"


def read_workbook(data: bytes, source: str, columns: Sequence[Column], sheet: str | None) -> Sheet:
    """Return the table on the sheet named, or else on the only sheet that holds `columns`."""
    sheets = _load(data, source, sheet)
    found = [
        Sheet(f"{source}, sheet {title!r}", header, rows[header.line :])
        for title, rows in sheets.items()
        if (header := find_header(rows[:MAX_HEADER_LINE], columns))
    ]
    if len(found) == 1:
        return found[0]
    if found:
        titles = ", ".join(table.source.removeprefix(f"{source}, ") for table in found)
        raise InputError(
            f'{source}: the columns are on each of {titles}. Choose one with sheet = "name".'
        )
    faults = [
        f"On sheet {title!r} {describe_missing(rows[:MAX_HEADER_LINE], columns)}"
        for title, rows in sheets.items()
        if any(any(row.cells) for row in rows)
    ]
    words = " ".join(faults) or "it is empty. Check that it was saved."
    raise InputError(f"{source}: {words}", subject="columns")


def _load(data: bytes, source: str, sheet: str | None) -> dict[str, list[Row]]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_UNPACKED_BYTES:
            raise _too_large(source, f"unpacks to more than {MAX_UNPACKED_BYTES:,} bytes")
        data = _as_transitional(data)
        results = _cells(data, source, sheet, data_only=True)
        typed = _cells(data, source, sheet, data_only=False)
    except (InputError, ImportError):
        raise
    except Exception as error:  # a damaged file fails in zipfile, zlib, the XML parser or openpyxl
        raise InputError(
            f"{source} is damaged, or not an xlsx workbook. Save it again as xlsx or CSV."
        ) from error
    return {title: _rows(results[title], typed[title]) for title in results}


def _as_transitional(data: bytes) -> bytes:
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if not _STRICT.search(archive.read("_rels/.rels")):
            return data
        with zipfile.ZipFile(copy, "w") as renamed:
            for name in archive.namelist():
                renamed.writestr(name, _STRICT.sub(_TRANSITIONAL, archive.read(name)))
    return copy.getvalue()


def _cells(data: bytes, source: str, sheet: str | None, *, data_only: bool) -> dict[str, list[Any]]:
    import openpyxl  # slow to import, and most data files are text

    with (
        warnings.catch_warnings(action="ignore"),  # about styles and extensions that it drops
        closing(openpyxl.load_workbook(io.BytesIO(data), True, data_only=data_only)) as book,
    ):
        pages = [
            page
            for page in book.worksheets
            if sheet is None or page.title.strip().casefold() == sheet.strip().casefold()
        ]
        if not book.worksheets:
            raise InputError(f"{source} has no sheet of cells. Save it again as xlsx or CSV.")
        if not pages:
            raise InputError(f"{source} has no sheet {sheet!r}. Choose one of {book.sheetnames}.")
        cells: dict[str, list[Any]] = {page.title: [] for page in pages}
        count = 0
        for page in pages:
            page.reset_dimensions()  # some programs record too small a range
            for row in page.iter_rows():
                count += len(row) or 1
                if count > MAX_CELLS:
                    raise _too_large(source, f"has more than {MAX_CELLS:,} cells")
                cells[page.title].append(row)
        return cells


def _rows(results: list[Any], typed: list[Any]) -> list[Row]:
    pairs = [list(zip(*row, strict=True)) for row in zip(results, typed, strict=True)]
    # Programs that write formulas without working them out store nothing, or 0 for them all.
    calculated = any(result.value for row in pairs for result, cell in row if cell.data_type == "f")
    rows = []
    for number, row in enumerate(pairs, start=1):
        cells = [_content(result, cell, calculated) for result, cell in row]
        if mark := COMMENT.match(str(cells[0]) if cells else ""):
            cells[0] = mark.string[mark.end() :]
        rows.append(Row(number, cells, is_comment=bool(mark)))
    return rows


def _content(result: Any, typed: Any, calculated: bool) -> Cell:
    value = result.value
    if typed.data_type == "f" and result.data_type == "n" and (value is None or not calculated):
        return typed.value if isinstance(typed.value, str) else "=..."
    if type(value) in (int, float) and abs(value) < 1e308:
        return float(value)
    return "" if value is None else str(value).strip()


def _too_large(source: str, fault: str) -> InputError:
    return InputError(
        f"{source} {fault}, which is the limit. Copy the data to a file of their own."
    )

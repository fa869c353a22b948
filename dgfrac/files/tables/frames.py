"""A table in memory, such as a pandas frame, seen as a sheet. No library of frames is imported."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from dgfrac.errors import InputError
from dgfrac.files.tables.cells import Cell
from dgfrac.files.tables.header import Column, Row, Sheet, find_header

_GAPS = ("None", "<NA>", "NaT")


def column_names(source: object) -> list[Any]:
    """Those of a frame, a structured array or a mapping of arrays. Anything else has none."""
    if isinstance(source, Mapping):
        return list(source)
    if isinstance(source, np.ndarray):
        return list(source.dtype.names or ())
    return list(getattr(source, "columns", ()))


def read_frame(frame: Any, columns: Sequence[Column]) -> Sheet:
    """Return the frame's rows, as lines that count from 1. A named index is one more column."""
    named = {str(name): frame[name] for name in column_names(frame)}
    if (index := getattr(getattr(frame, "index", None), "name", None)) is not None:
        named.setdefault(str(index), frame.index)
    header = Row(0, list(named))
    if not all(isinstance(column, str) and find_header([header], [column]) for column in columns):
        raise InputError(
            f"The table has the columns {list(named)}, and not all of {list(columns)}. Ask for "
            "some of these by name.",
            subject="columns",
        )
    shapes = {np.shape(entries) for entries in named.values()}
    if len(shapes) > 1 or len(shapes.pop()) != 1:
        raise InputError("The table's columns must be flat, of one length, and named differently.")
    rows = enumerate(zip(*named.values(), strict=True), start=1)
    return Sheet("the table", header, [Row(line, list(map(_cell, row))) for line, row in rows])


def _cell(entry: object) -> Cell:
    is_number = isinstance(entry, Real) and not isinstance(entry, bool | np.timedelta64)
    if is_number and math.isfinite(number := float(entry)):  # type: ignore[arg-type]
        return number
    return "" if str(entry) in _GAPS else str(entry).strip()

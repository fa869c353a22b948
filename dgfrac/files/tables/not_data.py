"""What stands among the data and looks like it: rows of statistics, and codes for a gap."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dgfrac.arrays import Array
from dgfrac.files.tables.cells import is_label, is_missing
from dgfrac.files.tables.header import Row

_STATISTIC = re.compile(
    r"""\b(?: (?:sub)?totals? | sums? | means? | averages? | avg | median | variance
            | s\.?d | std | st\.?\ ?dev | stdd?e?v\w* | standard\ (?:deviation|error) | stderr
            | s\.?e\.?m | summe | gesamt | mittelwert | moyenne | somme | suma | promedio )\b""",
    re.VERBOSE | re.IGNORECASE,
)
# These may also name a well or a sample, so they count only below all the data.
_MAYBE_STATISTIC = re.compile(r"(n|se|cv|rsd|var|count|range|(min|max)(imum)?)\W*", re.IGNORECASE)
_NUMBERED = re.compile(r"^[^(\[]*\d")  # a sample such as SD-1, but not "Mean (n = 3)"
_SHORT_LABEL = 2  # words. More, to the right of the numbers, are a remark on a measurement.
_MOST_SUMMARIES = 1 / 3  # of the rows: a label that is on more of them is a category

_GAP_CODES = (-999, -999.25, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -32768)
_FILL = 1e30  # netCDF, Surfer and single precision mark gaps with numbers from this size on


def summary_lines(rows: Sequence[Row]) -> set[int]:
    """The lines that hold a total, a mean or the like of the other rows."""
    filled = [row for row in rows if not row.is_comment and any(cell != "" for cell in row.cells)]
    uses = Counter(_first_label(row) for row in filled)
    most = max(1, _MOST_SUMMARIES * len(filled))
    lines, below_data, above = set(), True, ["", *map(_first_label, filled)]
    repeated = {label for label, before in zip(above[1:], above, strict=False) if label == before}
    for row in reversed(filled):
        label = _first_label(row)
        if not label or uses[label] > most or label in repeated or _NUMBERED.search(label):
            is_summary = False
        elif _STATISTIC.search(label):
            is_summary = _leads(row, label) or (below_data and len(label.split()) <= _SHORT_LABEL)
        else:
            is_last_word = below_data and uses[label] == 1 and _leads(row, label)
            is_summary = is_last_word and bool(_MAYBE_STATISTIC.fullmatch(label))
        if is_summary:
            lines.add(row.line)
        below_data = below_data and is_summary
    return lines


def gap_codes(values: Array) -> NDArray[np.bool_]:
    """Which values are a code for a gap, such as −9999, and lie far from all the others."""
    coded = np.isin(values, _GAP_CODES) | (np.abs(values) >= _FILL)
    others = values[~coded & np.isfinite(values)]
    if not len(others):
        return np.zeros_like(coded)
    below = (values < 0) & (values < 2 * others.min())
    beyond = np.abs(values) > np.sqrt(_FILL) * np.abs(others).max()
    return coded & (below | beyond)


def _first_label(row: Row) -> str:
    """The row's first text, but a statistic's name if any cell holds one."""
    labels = [str(cell) for cell in row.cells if is_label(cell) and not is_missing(cell)]
    return next(filter(_STATISTIC.search, labels), labels[0] if labels else "")


def _leads(row: Row, label: str) -> bool:
    """Whether no number comes before the label, which is then no remark on a measurement."""
    return all(map(is_label, row.cells[: list(row.cells).index(label)]))

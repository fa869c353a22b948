"""What a cell of a table holds: a number in either decimal convention, a gap, or neither."""

import math
import re

type Cell = str | float
"""Text without surrounding spaces, or a number that a workbook stored as one."""

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "-nan", "null", "none", "missing", "nd", "n.d."}
_TYPESET = str.maketrans("−–－＋．０１２３４５６７８９", "---+.0123456789")
_SPACERS = " \u00a0\u2009\u202f'’"
_NUMBER = {
    decimal: re.compile(
        rf"""[-+]? (?=[{decimal}]?[0-9])
        (?: [0-9]* | [1-9][0-9]{{0,2}} (?P<group>[{group}{_SPACERS}]) [0-9]{{3}}
                     (?:(?P=group)[0-9]{{3}})* (?![eEdD]) )
        (?:[{decimal}][0-9]*)? (?:[eEdD][-+]?[0-9]+)?""",
        re.VERBOSE,
    )
    for decimal, group in (".,", ",.")
}
_ADVICE = {
    r"=": "It is a formula with no saved result: recalculate and save the file in a spreadsheet.",
    r"#": "It is a spreadsheet's error: mend the cell or empty it.",
    r"\d+([-/.])\w+\1\d+|\d+:\d\d": "For a date or a clock time, give the time elapsed instead.",
    r"\d+ days? \d": "For a duration, give a number of seconds, days or the like instead.",
    r"[<>≤≥]": "For a value past a detection limit, give a number or leave the cell empty.",
    r".*%$": "Write a percentage as a plain number.",
}


def readings(cell: Cell) -> dict[str, float]:
    """Return the cell's value for each decimal mark, "." or ",", with which it is a number."""
    if not isinstance(cell, str):
        return dict.fromkeys(_NUMBER, cell)
    text, found = cell.translate(_TYPESET), {}
    for decimal, pattern in _NUMBER.items():
        if match := pattern.fullmatch(text):
            digits = text.replace(match["group"] or " ", "").replace(decimal, ".")
            if math.isfinite(value := float(digits.lower().replace("d", "e"))):
                found[decimal] = value
    return found


def is_missing(cell: Cell) -> bool:
    """Whether the cell is empty, or holds a mark for a value that was not measured."""
    return isinstance(cell, str) and (cell.lower() in _MISSING or not cell.strip("-–—.?"))


def is_label(cell: Cell) -> bool:
    """Whether the cell could be a name or a unit, and not a number, however mistyped."""
    return isinstance(cell, str) and not re.match(r"[=#]|[-−–+<>≤≥~.,\s]*(?!1/\D)\d", cell)


def advice(cell: Cell) -> str:
    """Say how to mend a cell that is not a number."""
    return next(
        (text for pattern, text in _ADVICE.items() if re.match(pattern, str(cell))),
        "Write a finite number without a unit, empty the cell, or start the line with #.",
    )

"""`--set KEY=VALUE`: changing one value of a case file from the command line."""

import re
from typing import Any

from dgfrac.cases.document import MAX_NESTING, parse_toml
from dgfrac.cases.keys import STEP_CONTROLS, TABLES
from dgfrac.cases.phrases import closest
from dgfrac.errors import InputError

_RIVALS = {"time": STEP_CONTROLS, "output": ("times", "every")}  # Setting one drops the others.
_PART = r""""[^"]+"|'[^']+'|[^\s."'=\[\]]+"""
_SETTING = re.compile(rf"\s*((?:{_PART})(?:\.(?:{_PART})){{,{MAX_NESTING}}})\s*=(.*)", re.DOTALL)


def override(tables: dict[str, Any], setting: str) -> list[str]:
    """Apply KEY=VALUE, where no VALUE removes the key. Return the parts of the full key."""
    if not (match := _SETTING.fullmatch(setting)):
        raise InputError("Write KEY=VALUE, as in time.end=20. A list is replaced as a whole.")
    parts = _in_full([part.strip("\"'") for part in re.findall(_PART, match[1])], tables)
    *path, name = parts
    table = tables
    for depth, part in enumerate(path, start=1):
        table = table.setdefault(part, {})
        if not isinstance(table, dict):
            raise InputError(f"{'.'.join(path[:depth])} is not a table. Set it as a whole.")
    if not match[2].strip():
        if name not in table:
            raise InputError(f"The value is missing, and there is no {match[1]} to remove.")
        del table[name]
        return parts
    if name in (rivals := _RIVALS.get(".".join(path), ())):
        for rival in rivals:
            table.pop(rival, None)
    table[name] = _value(match[2].strip())
    return parts


def _in_full(parts: list[str], tables: dict[str, Any]) -> list[str]:
    """A parameter needs no `parameters.` before its name."""
    first, parameters = parts[0], tables.get("parameters")
    names = list(parameters) if isinstance(parameters, dict) else []
    if first in names and (first not in TABLES or len(parts) == 1):
        return ["parameters", *parts]
    if first in TABLES or first == "version":
        return parts
    known = [f"{table}.{first}" for table, keys in TABLES.items() if first in keys]
    hint = f"Did you mean {known[0]}? " if known else closest(first, [*names, *TABLES])
    raise InputError(
        f"{first} is neither a parameter nor a table. {hint}"
        f"The parameters are: {', '.join(names) or 'none'}."
    )


def _value(text: str) -> Any:
    """TOML where it is that. The shell has taken the quotes off formulas and words."""
    try:
        tables = parse_toml(f"value = {text}\n")
    except InputError:
        if text[0] in "[{":
            raise InputError(
                "The value is not valid TOML. Close each bracket, put formulas in it in double "
                "quotes, and put the whole setting in single quotes."
            ) from None
        return text
    return tables["value"] if len(tables) == 1 else text

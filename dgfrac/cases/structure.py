"""The version of a case file, and the tables that it must and may have."""

from dgfrac.cases.entry import Entry
from dgfrac.cases.keys import TABLES, VERSION

_CHECKED_BY_THEIR_READERS = (
    "parameters",
    "fields",
    "tables",
    "boundary",
    "interfaces",
    "petsc_options",
)


def check_layout(root: Entry) -> None:
    if version := root["version"]:
        number = str(version.value).strip().removesuffix(".0")
        if not number.isdecimal() or not number.strip("0") or len(number) > 9:
            raise version.expected(f"the format's version, {VERSION}")
        if int(number) > VERSION:
            raise version.error(
                f"This is a case file of version {number}, and this dgfrac reads up to version "
                f"{VERSION}. Upgrade dgfrac."
            )
    root.allow(("version", *TABLES))
    for name, keys in TABLES.items():
        if name not in _CHECKED_BY_THEIR_READERS:
            root[name].allow(keys)
    for name in ("domain", "fields" if root["fields"] else "equation", "time"):
        if not root[name]:
            raise root[name].error("This table is missing. `dgfrac example` offers whole cases.")

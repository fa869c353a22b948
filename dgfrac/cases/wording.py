"""Putting the solver's messages, which speak Python, into the terms of a case file."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from dgfrac.cases.case import Case
from dgfrac.cases.entry import CaseError, Entry
from dgfrac.cases.keys import COEFFICIENTS, CONDITIONS
from dgfrac.errors import InputError, SolveError

_CONDITION = re.compile(rf"({'|'.join(CONDITIONS)})'s \w+(?: on (['\"])(.+?)\2)?", re.IGNORECASE)
_SPELLINGS = {
    r"ufl\.(max|min)_value": r"\1",
    r"`lambda u: (.+?)`": r'"\1"',
    r"let Adaptive choose them": "give time.tolerance in their place",
}


@contextmanager
def in_case_terms(case: Case) -> Iterator[None]:
    """Name the file and the key in faults that show only while a case is being solved."""
    root = Entry(str(case.path), "", case.settings)
    try:
        yield
    except CaseError:
        raise
    except SolveError as error:
        raise SolveError(f"{case.path}: {_respelt(str(error))}", error.time) from None
    except InputError as error:
        if (entry := _culprit(str(error), root)) is None:
            raise
        raise entry.error(_respelt(str(error))) from None


def _culprit(message: str, root: Entry) -> Entry | None:
    """The solver's refusals begin with what they refuse."""
    if match := _CONDITION.match(message):
        part = root["boundary"][match[3]] if match[3] else root["boundary"]
        return part[match[1].lower()]
    subject = re.split(r"[ \[]", message)[0]
    if subject in COEFFICIENTS:
        return root["equation"][subject]
    if subject in ("penalty", "dirichlet"):
        return root["space"][subject]
    if message.startswith("a coefficient"):
        return root["equation"]
    if "the penalty" in message:
        return root["space"]["penalty"]
    return root["petsc_options"] if "petsc_options" in message else None


def _respelt(message: str) -> str:
    for python, case_file in _SPELLINGS.items():
        message = re.sub(python, case_file, message)
    return message

"""Naming the file and the key in faults that show only while a case is being solved."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from dgfrac.cases.case import Case
from dgfrac.cases.entry import CaseError
from dgfrac.errors import InputError, SolveError

# The remedies in messages are written in Python, for which a case file has these spellings.
_SPELLINGS = {
    r"ufl\.(max|min)_value": r"\1",
    r"`lambda [\w, ]+: (.+?)`": r'"\1"',
    r"let Adaptive choose them": "give time.tolerance in their place",
    r"This error's `solution` holds": "The output holds",
}


@contextmanager
def in_case_terms(case: Case) -> Iterator[None]:
    """Put the key that an error's subject and part lead to before its message."""
    try:
        yield
    except CaseError:
        raise
    except SolveError as error:
        raise SolveError(f"{case.path}: {respelt(str(error))}", error.time) from None
    except InputError as error:
        if (entry := case.entry_at(error.subject, error.part)) is None:
            raise
        raise entry.error(respelt(str(error))) from None


def respelt(message: str) -> str:
    """The message, with its remedy as a case file would state it."""
    for python, case_file in _SPELLINGS.items():
        message = re.sub(python, case_file, message)
    return message

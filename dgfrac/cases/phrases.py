"""Pieces of messages."""

from collections.abc import Collection
from difflib import get_close_matches


def alternatives(words: Collection[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} or {last}" if others else last


def closest(name: str, known: Collection[str]) -> str:
    """A question that offers the known name that was probably meant, or nothing."""
    by_lower_case = {each.lower(): each for each in known}
    close = get_close_matches(name.strip().lower(), by_lower_case, n=1)
    return f"Did you mean {by_lower_case[close[0]]}? " if close else ""


def shortened(text: str, length: int) -> str:
    """The text, cut off after `length` characters."""
    return text if len(text) <= length else f"{text[:length]}..."

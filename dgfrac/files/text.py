"""The one place where users' text files are decoded.

A file is read as the first of these that applies:

1. UTF-8, UTF-16 or UTF-32, as its byte-order mark says.
2. UTF-16 or UTF-32 of either byte order, if it holds zero bytes and that reading is text of
   which at least a quarter is ASCII.
3. UTF-8, if it is valid as such.
4. A Windows code page. A file does not say which, so it is the one that spells the names that the
   caller expects, and otherwise Windows-1252, or UTF-8 if only stray bytes speak against it.
   Numbers and ASCII names are the same in them all; other letters may come out wrong, which
   `decode` says in its note.

CRLF and CR become LF. A file that is missing, empty, binary, larger than the caller's limit or not
a regular file is refused. The size is checked before anything is read.
"""

import codecs
import os
import re
import stat
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from dgfrac.errors import InputError

type FilePath = str | os.PathLike[str]

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = tuple(
    f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_BINARY_KINDS = {
    b"PK\x03\x04": "a zip archive or an office document",
    b"\xd0\xcf\x11\xe0": "an old (xls, doc) or password-protected office document",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF document",
    b"{\\rtf": "a rich-text document",
}


@dataclass(frozen=True)
class Decoded:
    """A file's text, and a note for the user if its encoding had to be assumed."""

    text: str
    note: str | None = None


def read_bytes(path: FilePath, *, limit: int, what: str) -> bytes:
    """Return the content of a regular file of at most `limit` bytes."""
    source = f"The {what} {path}"
    try:
        status = Path(path).stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a directory" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
            raise InputError(f"{source} is {kind}. Give the path of a file.")
        if status.st_size > limit:
            raise InputError(
                f"{source} has {status.st_size:,} bytes, and the limit is {limit:,}. "
                "Check that it is the right file, or shorten it."
            )
        return Path(path).read_bytes()
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{source} does not exist. Check the path.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(
            f"{source} cannot be read ({reason}). Check the path and its permissions."
        ) from None


def decode(data: bytes, *, source: str, expected: Iterable[str] = ()) -> Decoded:
    """Decode a file's bytes.

    Args:
        data: The whole file.
        source: The subject of error messages, such as "The data file a.csv".
        expected: Names that the text should hold, by which code pages are told apart.
    """
    for signature, kind in _BINARY_KINDS.items():
        if data.startswith(signature):
            raise InputError(f"{source} is {kind}. Save its content as plain text.")
    text, note = _as_unicode(data, source), None
    if text is None:
        encoding = _likeliest_encoding(data, expected)
        text = data.decode(encoding, errors="replace")
        reading = encoding.replace("cp", "Windows-").replace("utf-8", "UTF-8 with stray bytes")
        note = f"The file is not valid UTF-8. Its letters were read as {reading}."
    # Files that were joined hold a mark each, and DOS programs end a file with Ctrl-Z.
    text = re.sub(r"\r\r?\n|\r", "\n", text.replace("\ufeff", "")).removesuffix("\x1a")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{source} is binary or damaged: line {line} holds the control character "
            f"{control[0]!r}. Save it as plain text in UTF-8."
        )
    if not text.strip():
        raise InputError(f"{source} is empty. Check that it was saved.")
    return Decoded(text, note)


def _as_unicode(data: bytes, source: str) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            try:
                return data.decode(encoding)
            except UnicodeDecodeError as error:
                line = data[: error.start].decode(encoding).count("\n") + 1
                raise InputError(
                    f"{source} is marked as {encoding.upper()}, but line {line} is cut short or "
                    "in another encoding. Save it again as UTF-8."
                ) from None
    for encoding in _MARKS.values() if b"\0" in data else ["utf-8"]:
        with suppress(UnicodeDecodeError):
            text = data.decode(encoding)
            # In the wrong encoding next to nothing is ASCII, but for runs of zeros.
            letters = text.replace("\0", "")
            if encoding == "utf-8" or 4 * len(letters.encode("ascii", "ignore")) >= len(letters):
                return text
    return None


def _likeliest_encoding(data: bytes, expected: Iterable[str]) -> str:
    def lenient(encoding: str) -> str:
        return data.decode(encoding, errors="replace").casefold()

    as_utf8 = lenient("utf-8")
    outside_ascii = len(as_utf8) - len(as_utf8.encode("ascii", "ignore"))
    mostly_utf8 = 2 * as_utf8.count("\ufffd") <= outside_ascii
    encodings = ("utf-8", *_CODE_PAGES) if mostly_utf8 else _CODE_PAGES
    names = [name.casefold() for name in expected if not name.isascii()]
    return max(encodings, key=lambda encoding: sum(name in lenient(encoding) for name in names))

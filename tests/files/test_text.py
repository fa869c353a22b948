"""Decoding users' files, and keeping their names as text."""

import codecs
import csv
import gzip
import os

import numpy as np
import pytest

from dgfrac.errors import InputError
from dgfrac.files.escape import csv_row, latex_text, markdown_text, plot_text
from dgfrac.files.text import decode, read_bytes

pytestmark = pytest.mark.serial

TEXT = "# Säule, 20 °C – µm\nend = 12\n"
UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


def read_text(path, *, limit, what):
    return decode(read_bytes(path, limit=limit, what=what), source=f"The {what} {path}").text


def read(tmp_path, data, limit=1000):
    path = tmp_path / "case.toml"
    path.write_bytes(data)
    return read_text(path, limit=limit, what="case file")


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"), [("", "cp1252"), *((m, e) for m in ("", "\ufeff") for e in UNICODE)]
)
def test_every_encoding_gives_the_clean_text(tmp_path, mark, encoding, newline):
    assert read(tmp_path, (mark + TEXT.replace("\n", newline)).encode(encoding)) == TEXT


@pytest.mark.parametrize(("name", "page"), [("Время", 1251), ("stężenie", 1250), ("濃度", 932)])
def test_expected_names_choose_the_code_page(name, page):
    decoded = decode(f"t;{name}".encode(f"cp{page}"), source="It", expected=["t", name.upper()])
    assert decoded.text == f"t;{name}"
    assert f"Windows-{page}" in decoded.note


def test_a_stray_byte_does_not_garble_the_rest():
    decoded = decode(TEXT.encode() + b"# \xff", source="It")
    assert decoded.text.startswith(TEXT)
    assert "stray bytes" in decoded.note


def test_only_a_code_page_is_an_assumption():
    assert decode(TEXT.encode("utf-16"), source="It").note is None
    assert "Windows-1252" in decode(TEXT.encode("cp1252"), source="It").note


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (codecs.BOM_UTF8 + b" \r\n", "is empty"),
        (bytes(range(256)), "binary"),
        (b"end = 1\n" + bytes(40), "binary or damaged: line 2"),
        (gzip.compress(b"end = 1"), "gzip"),
        (TEXT.encode("utf-16")[:-1], "UTF-16-LE, but line 2"),
        (codecs.BOM_UTF8 + TEXT.encode("cp1252"), "UTF-8, but line 1"),
        (b"a" * 1001, "1,001 bytes, and the limit is 1,000"),
    ],
    ids=range(8),
)
def test_unusable_content_is_refused(tmp_path, data, message):
    with pytest.raises(InputError, match=f"case file .*case.toml .*{message}"):
        read(tmp_path, data)


def test_unusable_paths_are_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    faults = {"none": "does not exist", "": "directory", "pipe": "pipe or", "a\0": "cannot be read"}
    for name, message in faults.items():
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name, limit=10, what="case file")


def test_csv_keeps_names_as_text_and_numbers_as_numbers():
    line = csv_row(["=1+1", " @a", "-b", 'a,"b"', "c\r\nd", -1.5, np.float64(1 / 3)])
    expected = ["'=1+1", "' @a", "'-b", 'a,"b"', "c d", "-1.5", repr(1 / 3)]
    assert list(csv.reader(line.splitlines())) == [expected]


def test_latex_and_markdown_keep_names_as_text():
    assert latex_text(r"[k_1] 5% & \b{$}") == r"{[}k\_1{]} 5\% \& \textbackslash{}b\{\$\}"
    assert markdown_text("a|b\n*c* <i>") == r"a\|b \*c\* \<i\>"


def test_plot_labels_are_drawn_as_typed():
    from matplotlib.figure import Figure

    names = ["_inlet", r"$\nosuchmacro$", r"a\$b$"]
    axes = Figure().subplots()
    for name in names:
        axes.plot([0, 1], label=plot_text(name))
    legend = axes.legend()
    assert legend.get_window_extent().width > 0  # lays the text out, which fails on bad mathtext
    drawn = [text.get_text().replace(r"\$", "$").lstrip("\u200b") for text in legend.get_texts()]
    assert drawn == names

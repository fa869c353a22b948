import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dgfrac.files.escape import csv_row, csv_text, latex_text, markdown_text, plot_text

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("name", ["=1+1", "+x", "-x", "@SUM(A1)", "  =1", "\t=1", "\r=1"])
def test_a_spreadsheet_formula_becomes_text(name):
    assert csv_text(name).startswith("'")


def test_plain_names_and_numbers_are_left_alone():
    assert csv_row(["t", "x=0.5", "Böden", -0.1, 1 / 3]) == f"t,x=0.5,Böden,-0.1,{1 / 3!r}\n"


@settings(max_examples=50)
@given(st.lists(st.text(st.sampled_from("a ,;\"'=+-@\n\r\t\0\u2028é")), min_size=2, max_size=4))
def test_any_names_make_one_line_with_one_cell_each(names):
    line = csv_row(names)
    (cells,) = csv.reader(io.StringIO(line))
    assert len(line.splitlines()) == 1
    assert len(cells) == len(names)
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)


def test_latex_runs_no_command():
    assert latex_text("\\input{a_b} 5% & $x^2$\n[c]") == (
        r"\textbackslash{}input\{a\_b\} 5\% \& \$x\textasciicircum{}2\$ {[}c{]}"
    )


def test_markdown_keeps_its_cell():
    assert markdown_text("a|b\n*c* <d> `e`") == r"a\|b \*c\* \<d\> \`e\`"


@pytest.mark.parametrize("name", [r"$\nonsense$", r"\$a$ $", "_hidden", "$a$ and $b^$", "\\"])
def test_matplotlib_shows_a_name_as_typed(name):
    from matplotlib.figure import Figure

    axes = Figure().add_subplot()
    axes.plot([0, 1], label=plot_text(name))
    (text,) = axes.legend().get_texts()
    shown, is_math = text._preprocess_math(text.get_text())
    assert not is_math
    assert shown.removeprefix("\u200b") == name

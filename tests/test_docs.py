"""The code blocks of the README and the docs run, each page in an empty folder."""

import re
import shlex
from pathlib import Path

import pytest

import dgfrac
from dgfrac.cli.main import main

pytestmark = pytest.mark.serial

CHECKOUT = Path(__file__).resolve().parents[1]
PAGES = [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/*.md"))]


def blocks(page, *languages):
    """Each fenced block in these languages: the text before it, its language, and its code."""
    parts = re.split(r"^```(\w+)\n(.*?)^```$", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    found = zip(parts[::3], parts[1::3], parts[2::3], strict=False)
    return [block for block in found if block[1] in languages]


def pages_with(*languages):
    pages = [page for page in PAGES if blocks(page, *languages)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(CHECKOUT)


@pages_with("python")
def test_the_python_blocks_run_in_order_and_print_what_the_page_shows(page, capsys):
    namespace = {"__name__": "__main__"}
    for before, language, code in blocks(page, "python", "text"):
        if language == "python":
            capsys.readouterr()
            exec(compile(code, page.name, "exec"), namespace)  # noqa: S102
        elif not before.strip():  # Text right below a block is its output.
            assert capsys.readouterr().out == code
    assert namespace["dgfrac"] is dgfrac


@pages_with("toml")
def test_the_case_files_run(page):
    for number, (_, _, case) in enumerate(blocks(page, "toml")):
        Path("case.toml").write_text(case)
        assert main(["run", "case.toml", "--out", str(number), "--set", "output.plots=false"]) == 0


@pages_with("sh")
def test_the_commands_work(page, request):
    """dgfrac's own run here on one rank. Of the others, the targets and scripts have to exist."""
    for before, language, code in blocks(page, "toml", "sh"):
        if language == "toml":
            for name in re.findall(r"Save this as `(.*)`", before):
                Path(name).write_text(code)
            continue
        for target in re.findall(r"\bmake ([\w-]+)", code):
            assert f"\n{target}:" in (CHECKOUT / "Makefile").read_text()
        for script in re.findall(r"\b(?:demos|docker)/[\w.]+", code):
            assert (CHECKOUT / script).is_file()
        for line in re.findall(r"^(?:mpirun -n \d+ )?dgfrac (.*)", code, re.MULTILINE):
            if "effluent.csv" in line:
                measured = request.getfixturevalue("shared") / "data/glendale_tritium.csv"
                Path("effluent.csv").symlink_to(measured)
            assert main(shlex.split(line, comments=True)) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#\s]+\.\w+)[)#]", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_covers_every_public_name():
    reference = (CHECKOUT / "docs/reference.md").read_text()
    names = [*dgfrac.__all__, *dgfrac.output.__all__, *dgfrac.verification.__all__]
    assert [name for name in names if not re.search(rf"`(dgfrac\.)?{name}\b", reference)] == []

"""The paper's tables and examples, against published and independently recomputed figures."""

import contextlib
import csv
import io
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import dgfrac
from demos import paper, semilinear
from dgfrac import verification

with (Path(paper.__file__).parent / "reference" / "paper_true_norms.csv").open() as file:
    TRUE_NORMS = {
        (int(row["example"]), row["dirichlet"], float(row["alpha"]), int(row["cells"])): row
        for row in csv.DictReader(file)
    }


def assert_true_norms(found, row):
    for name in ("l2", "dg_energy", "discrete_energy"):
        assert found[name] == pytest.approx(float(row[name]), rel=1e-3), name


@pytest.fixture(scope="module")
def reproduction(tmp_path_factory):
    """What `make paper` returns, prints and writes."""
    folder = tmp_path_factory.mktemp("paper")
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
        studies = paper.main()
    return studies, printed.getvalue(), folder / "results"


@pytest.mark.serial
@pytest.mark.parametrize(
    ("table", "column", "count", "tolerance"),
    [(1, "published", 40, 5e-4), (2, "recomputed", 40, 1e-3), (3, "recomputed", 15, 1e-3)],
)
def test_table(reproduction, table, column, count, tolerance):
    ratios = [
        reproduction[0][table, alpha].errors[name] / expected
        for alpha in paper.ORDERS[table]
        for name, expected in paper.reference(table, alpha, column).errors.items()
    ]
    assert np.size(ratios) == count
    assert_allclose(ratios, 1, rtol=tolerance)


@pytest.mark.serial
@pytest.mark.parametrize("table", [2, 3])
def test_later_tables_have_the_published_orders_and_smaller_errors(reproduction, table):
    for alpha in paper.ORDERS[table]:
        ours, published = reproduction[0][table, alpha], paper.reference(table, alpha)
        for name, errors in published.errors.items():
            assert ours.orders[name][-1] == pytest.approx(published.orders[name][-1], abs=0.06)
            assert (ours.errors[name] < errors).all()


@pytest.mark.serial
def test_our_figures_are_printed_beside_the_published_ones(reproduction):
    _, printed, results = reproduction
    rows = [line.split() for line in printed.splitlines() if "e-0" in line]
    assert len(rows) == 95
    assert rows[41] == ["40", "101", "8.8643e-03", "2.07", "1.3814e-02", "2.13", "0.6417"]
    assert "in order, but not in digits" in printed
    assert len(list(results.glob("*.png"))) == 6
    assert len(list(results.glob("*.csv"))) == 7


@pytest.mark.serial
def test_the_script_finds_its_examples_from_another_folder(tmp_path):
    load = f"import runpy; print(runpy.run_path({paper.__file__!r})['EXAMPLES'][1].LENGTH)"
    done = subprocess.run(
        [sys.executable, "-c", load], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert float(done.stdout) == math.pi


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[pytest.mark.serial] * (c[-1] > 20), id=str(c)) for c in TRUE_NORMS],
)
def test_true_norms(case):
    example, dirichlet, alpha, cells = case
    assert paper.step_count(example, alpha, cells) == int(TRUE_NORMS[case]["steps"])
    final = paper.levels(example, alpha, cells, dirichlet=dirichlet, save_at=[1])
    found = verification.errors(final, paper.EXAMPLES[example].exact(alpha))
    assert_true_norms(found, TRUE_NORMS[case])


@pytest.mark.parametrize("table", [1, 2])
def test_printed_norms_on_any_number_of_ranks(table):
    (final,) = paper.levels(table, 0.4, 20, save_at=[1])
    found = paper.printed_norms(final, paper.EXAMPLES[table].exact(0.4))
    expected = paper.reference(table, 0.4, "recomputed").errors
    assert found == pytest.approx({name: errors[0] for name, errors in expected.items()}, rel=1e-5)


@pytest.mark.parametrize("example", [1, 2])
def test_linear_demos(example, shared_tmp_path):
    with contextlib.chdir(shared_tmp_path):
        found = paper.EXAMPLES[example].main(alpha=0.6, cells=20, steps=72)
    assert_true_norms(found, TRUE_NORMS[example, "weak", 0.6, 20])


def test_semilinear_demo(shared_tmp_path):
    with contextlib.chdir(shared_tmp_path):
        found = semilinear.main(alpha=0.8, cells=16, steps=16)
    # For this α the largest error is the last.
    largest = paper.reference(3, 0.8, "recomputed").errors["max_l2"][0]
    assert found["l2"] == pytest.approx(largest, rel=1e-3)


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="compares several ranks with one")
@pytest.mark.parametrize("number", [1, 2, 3])
def test_all_ranks_together_find_what_one_finds(number):
    example = paper.EXAMPLES[number]

    def history(comm):
        levels = dgfrac.steps(
            example.problem(0.6),
            dgfrac.interval(0, example.LENGTH, 9, comm=comm),
            dgfrac.Graded(1, 20),
            space=dgfrac.NIPG(2 if number == 3 else 1, penalty=lambda h: 1 / h, dirichlet="weak"),
        )
        return list(verification.error_history(levels, example.exact(0.6)).values())

    together = history(MPI.COMM_WORLD)
    # One rank alone, since two would race to compile the same forms.
    alone = MPI.COMM_WORLD.bcast(history(MPI.COMM_SELF) if MPI.COMM_WORLD.rank == 0 else None)
    assert_allclose(together, alone, rtol=1e-7, atol=1e-12)

"""`dgfrac fit`, called in this process."""

import csv
import json

import numpy as np
import pytest
from mpi4py import MPI

from dgfrac.cli.main import main

GLENDALE = """
domain = { interval = [0, 30], cells = 30 }
boundary.left = { inflow = "t < 3.102" }
space.degree = 3
time = { end = 7.5, tolerance = 1e-4 }
output.plots = false

[parameters]
D = { start = 35, min = 0 }
alpha = { start = 0.1, min = 0, max = 1 }
beta = { start = 0.02, min = 0 }

[equation]
terms = [{ order = 1 }, { order = "alpha", weight = "beta" }]
diffusion = "D"
velocity = 30

[fit]
columns = { t = "pore_volumes", value = "c_rel" }
position = 30
quantity = "flux"
"""

DECAY = """
domain = { interval = [0, 1], cells = 2 }
parameters = { lambda = { start = 1.2, min = 0 }, spare = { start = 3 } }
equation = { order = 1, diffusion = 0, reaction = "lambda * u", initial = 2 }
boundary.left = { neumann = 0 }
time = { end = 2, tolerance = 1e-6 }
fit = { columns = { t = "time", x = "depth", value = "c" } }
"""


@pytest.fixture
def command(shared_tmp_path):
    """Runs the command on 2 exp(−1.5 t), as a spreadsheet with decimal commas saves it."""
    case, data, out = (shared_tmp_path / name for name in ("case.toml", "data.csv", "out"))
    if MPI.COMM_WORLD.rank == 0:
        rows = [f"{t};0.5;{2 * np.exp(-1.5 * t):.4f}" for t in (2, 0.5, 1, 1.5, 0)]
        lines = ["Batch 7", "Time;Depth;C", *rows, "1.75;0.5;"]
        data.write_text("\n".join(lines).replace(".", ","), encoding="utf-16")
        case.write_text(DECAY)
    MPI.COMM_WORLD.Barrier()
    return lambda *more: main(["fit", str(case), str(data), "--out", str(out), *more]), out


def test_the_command_writes_numbers_a_report_a_table_and_a_plot(command, capsys):
    run, out = command
    assert run() == 0
    numbers = json.loads((out / "fit.json").read_text())
    assert numbers["parameters"]["lambda"]["value"] == pytest.approx(1.5, rel=1e-4)
    assert numbers["parameters"]["spare"]["stderr"] is None
    assert 1e-6 < numbers["rms"] < 5e-5  # from the rounding to four decimals
    assert numbers["data"]["skipped"] == {"above the header": 1, "missing value": 1}
    assert numbers["classical"] is None
    rows = list(csv.DictReader((out / "fit.csv").read_text().splitlines()))
    assert [float(row["fitted"]) for row in rows] == pytest.approx(
        2 * np.exp(-1.5 * np.array([2, 0.5, 1, 1.5, 0])), abs=1e-4
    )
    assert "cannot determine spare" in (out / "fit.txt").read_text()
    assert (out / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert "".join(capsys.readouterr()).count("determine spare") == (MPI.COMM_WORLD.rank == 0)


@pytest.mark.serial
def test_earlier_results_need_force_and_outlive_a_failure(command, capsys):
    run, out = command
    out.mkdir()
    (out / "fit.json").write_text("earlier")
    assert run() == 1
    assert "--force" in capsys.readouterr().err
    assert run("--force", "--set", "equation.diffusion=-lambda") == 1
    assert "equation.diffusion" in capsys.readouterr().err
    assert run("--force", "--set", "fit.columns.value=conc") == 1
    assert "no column 'conc'" in capsys.readouterr().err
    assert (out / "fit.json").read_text() == "earlier"
    assert run("--force", "--set", "output.plots=false") == 0
    assert sorted(path.name for path in out.iterdir()) == ["fit.csv", "fit.json", "fit.txt"]


@pytest.mark.serial
def test_glendale_runs_with_both_models(shared, tmp_path):
    """The figures are from fits of the inverted Laplace transforms, with no mesh or steps."""
    (case := tmp_path / "glendale.toml").write_text(GLENDALE)
    data = shared / "data/glendale_tritium.csv"
    assert main(["fit", str(case), str(data), "--out", str(tmp_path)]) == 0
    both = json.loads((tmp_path / "fit.json").read_text())
    classical = both["classical"]
    assert both["converged"]
    assert classical["converged"]
    assert list(classical["parameters"]) == ["D"]
    assert classical["parameters"]["D"]["value"] == pytest.approx(42.11, rel=5e-3)
    assert both["parameters"]["beta"]["value"] == pytest.approx(0.0152, rel=0.02)
    assert (both["rms"], classical["rms"]) == pytest.approx((0.02759, 0.02878), rel=2e-3)

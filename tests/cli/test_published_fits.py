"""Measured curves, fitted from case files and the data files as they were published.

The sources and the known values are in ../shared/data/SOURCES.md.
"""

import json

import pytest

from dgfrac.cli.main import main

pytestmark = pytest.mark.serial

SAND = """
domain = { interval = [0, 40], cells = 60 }
equation = { order = "alpha", velocity = "v", diffusion = "D" }
boundary.left = { inflow = "t < 100" }
space.degree = 3
fit.columns = { x = "x_cm", value = "c_rel" }

[parameters]
alpha = { start = 0.98, min = 0, max = 1 }
v = { start = 2.3, min = 0 }
D = { start = 0.2, min = 0 }
"""

TRITIUM = """
domain = { interval = [0, 30], cells = 30 }
boundary.left = { inflow = "t < 3.102" }
space.degree = 3
fit = { columns = { t = "pore_volumes", value = "c_rel" }, position = 30, quantity = "flux" }

[parameters]
D = { start = 35, min = 0 }
alpha = { start = 0.1, min = 0, max = 1 }
beta = { start = 0.02, min = 0 }

[equation]
terms = [{ order = 1 }, { order = "alpha", weight = "beta" }]
diffusion = "D"
velocity = 30
"""

BORON = """
domain = { interval = [0, 45], cells = 30 }     # time is in pore volumes
boundary.left = { inflow = "t < 6.494" }
space.degree = 3
fit = { columns = { t = "pore_volumes", value = "c_rel" }, position = 30, quantity = "flux" }

[parameters]
R = 3.9
beta = { start = 0.5, min = 0, max = 1 }
omega = { start = 0.2, min = 0 }
slow = "(1 - beta) * R"

[equation]
terms = [{ order = 1, weight = "beta * R" }, { exchange = "omega / slow", weight = "slow" }]
diffusion = "15.5 * 30 / 38.5"
velocity = 30
"""

KORENDIJK = """
domain = { interval = [0.01, 30000], cells = 40, grading = 1e6, symmetry = "cylindrical" }
parameters = { k = { start = 10, min = 0 }, Ss = { start = 1e-4, min = 0 } }
equation = { order = 1, capacity = "7 * Ss", diffusion = "7 * k / 1440" }   # in minutes
boundary = { left = { neumann = "788 / 1440 / (2*pi*0.01)" }, right = { dirichlet = 0 } }
space.degree = 3

[fit]
columns = { t = "time", value = "head" }
formula = "-value"
experiments = { near = { position = 30 }, far = { position = 90, columns = { t = 1, value = 2 } } }
"""

POLYMER = """
domain = { interval = [0, 1], cells = 12, grading = 0.05, symmetry = "spherical" }
parameters.rate = { start = 0.02, min = 0 }
equation = { order = 1, diffusion = "rate", initial = 1 }
boundary.right = { dirichlet = 0 }
space.degree = 3

[fit]
columns = { t = "days", value = "released" }
where.days = { min = 0.1 }
quantity = "total"
formula = "1 - value / value0"
"""


@pytest.fixture
def fitted(shared, tmp_path):
    def fitted(case, *files):
        (path := tmp_path / "case.toml").write_text(case)
        data = [str(shared / name) for name in files]
        options = ["--out", str(tmp_path), "--set", "output.plots=false"]
        assert main(["fit", str(path), *data, *options]) == 0
        numbers = json.loads((tmp_path / "fit.json").read_text())
        assert numbers["converged"]
        return numbers

    return fitted


def values(numbers):
    return {name: entry["value"] for name, entry in numbers["parameters"].items()}


def unwidened(numbers):
    errors = {name: entry["stderr"] for name, entry in numbers["parameters"].items()}
    return {name: error / numbers["widening"][name] for name, error in errors.items()}


def test_sand_is_classical_and_gives_the_fit_of_tang_and_others(fitted):
    free = fitted(SAND, "data/sand_step_in.csv")
    assert free["verdict"] == "classical"
    assert values(free) == pytest.approx({"alpha": 0.9992, "v": 2.5001, "D": 0.1260}, rel=5e-3)
    assert unwidened(free)["alpha"] == pytest.approx(0.0013, abs=5e-5)
    classical = free["classical"]
    assert values(classical) == pytest.approx({"v": 2.49955, "D": 0.13042}, rel=1e-3)
    assert unwidened(classical) == pytest.approx({"v": 0.00244, "D": 0.00487}, rel=0.02)
    assert classical["rms"] == pytest.approx(0.0291, abs=5e-5)
    assert min(classical["widening"].values()) > 1.5


def test_tritium_is_fitted_about_as_well_without_immobile_water(fitted):
    """The figures are from fits of the inverted Laplace transforms, with no mesh or steps."""
    both = fitted(TRITIUM, "data/glendale_tritium.csv")
    assert both["verdict"] == "undecided"
    assert values(both["classical"]) == pytest.approx({"D": 42.11}, rel=5e-3)
    assert values(both)["beta"] == pytest.approx(0.0152, rel=0.02)
    assert (both["rms"], both["classical"]["rms"]) == pytest.approx((0.02759, 0.02878), rel=2e-3)


def test_boron_gives_the_two_site_fit(fitted):
    numbers = fitted(BORON, "data/glendale_boron.csv")
    assert values(numbers) == pytest.approx({"beta": 0.5776, "omega": 0.7019}, rel=5e-3)
    assert numbers["data"]["rows"] * numbers["rms"] ** 2 == pytest.approx(0.08459, rel=5e-3)
    assert (numbers["verdict"], numbers["classical"]) == ("undecided", None)


def test_two_wells_together_give_the_fit_of_aqtesolv(fitted):
    numbers = fitted(KORENDIJK, "data/korendijk_h30.txt", "data/korendijk_h90.txt")
    assert values(numbers) == pytest.approx({"k": 66.09, "Ss": 2.541e-5}, rel=5e-3)
    assert numbers["rms"] == pytest.approx(0.05006, rel=5e-3)


def test_a_release_curve_gives_the_fit_of_the_series_and_shows_its_pattern(fitted):
    numbers = fitted(POLYMER, "data/polymer_release.csv")
    assert values(numbers) == pytest.approx({"rate": 0.007272}, rel=5e-3)
    assert numbers["rms"] == pytest.approx(0.0606, rel=5e-3)
    assert numbers["data"]["skipped"] == {"not selected": 1}
    assert numbers["serial_correlation"] > 0.7


def test_a_calibration_error_is_not_taken_for_memory(fitted, shared, capsys):
    case = (shared / "hard-inputs/miscalibrated.toml").read_text()
    numbers = fitted(case, "hard-inputs/miscalibrated.csv")
    assert values(numbers)["alpha"] == pytest.approx(0.9918, abs=2e-4)
    assert numbers["verdict"] == "undecided"
    assert "free scale and offset (the classical model takes 0.98" in numbers["reason"]
    assert "The residuals show a pattern" in capsys.readouterr().out

"""Fits to breakthrough curves that were made by Laplace inversion."""

from functools import partial

import numpy as np
import pytest

import dgfrac
from demos import fit_breakthrough
from tests.support.breakthrough import exact, fractional, mobile_immobile

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("ignore::UserWarning")]

CUBIC = dgfrac.NIPG(3)
TIMES = np.linspace(0.15, 3.6, 24)


def noisy(values, scatter):
    noise = scatter * np.random.default_rng(6).normal(size=len(values))
    return dgfrac.Measurements(t=TIMES, x=1, value=values + noise)


def fit_column(model, data, free, **options):
    domain, times = dgfrac.interval(0, 2, 12), dgfrac.Adaptive(TIMES[-1], 1e-4)
    return dgfrac.fit(model, domain, data, free, times=times, space=CUBIC, **options)


def assert_recovered(result, truth, *, precision):
    assert result.converged
    assert result.warnings == ()
    for name, value in truth.items():
        assert abs(result.values[name] - value) < 3 * result.stderr[name]
        assert result.stderr[name] < precision * value


@pytest.fixture(scope="module")
def step():
    return noisy(exact(lambda s: s**0.65, 1.0, 0.1, 1, TIMES, length=2), 0.003)


@pytest.mark.parametrize("factors", [(0.5, 1.5, 0.5), (1.5, 0.5, 1.5)])
def test_order_velocity_and_diffusivity_come_back_from_starts_off_by_half(step, factors):
    truth = {"order": 0.65, "velocity": 1.0, "diffusion": 0.1}
    order, velocity, diffusion = np.multiply(factors, list(truth.values()))
    free = {"order": (order, 0, 1), "velocity": (velocity, 0, 1e6), "diffusion": diffusion}
    result = fit_column(fractional, step, free)
    assert_recovered(result, truth, precision=0.15)
    assert result.solves <= 80


def test_a_mobile_immobile_pulse_comes_back_from_its_effluent():
    truth = {"order": 0.5, "capacity": 0.6, "velocity": 1.0, "diffusion": 0.1}
    curve = exact(lambda s: s + 0.6 * s**0.5, 1.0, 0.1, 1, TIMES, length=2, pulse=0.8, flux=True)
    free = {
        "order": (0.75, 0, 1),
        "capacity": (0.3, 0, None),
        "velocity": (1.5, 0, None),
        "diffusion": (0.05, 0, None),
    }
    model = partial(mobile_immobile, pulse=0.8)
    result = fit_column(model, noisy(curve, 0.002), free, quantity="flux", check_accuracy=False)
    assert_recovered(result, truth, precision=0.2)


def test_a_coarse_mesh_is_reported(step):
    model = partial(fractional, order=0.65)
    result = dgfrac.fit(model, dgfrac.interval(0, 8, 2), step, {"velocity": 1}, space=CUBIC)
    assert result.rms > 2 * 0.003
    assert [words[:22] for words in result.warnings] == ["The mesh is too coarse"]


def test_the_demo_finds_the_values_that_made_its_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = fit_breakthrough.main()
    assert_recovered(result, fit_breakthrough.TRUE_VALUES, precision=0.15)
    assert "The data favour the fractional model" in str(result)
    assert (tmp_path / "results/fit_breakthrough.png").stat().st_size > 10_000

"""The demos that state a weak form of their own, at small sizes."""

import numpy as np
import pytest
from scipy import optimize, signal

from demos import cahn_hilliard, viscoelastic_beam
from tests.support.time_references import relaxation

pytestmark = pytest.mark.serial


def test_a_ripple_in_the_mixture_grows_as_linear_theory_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cahn_hilliard, "mixture", lambda x: 1e-3 * np.cos(np.pi * x[0]))
    monkeypatch.setattr(cahn_hilliard, "WIDTH", 0.25)  # so that no other ripple grows
    rate = np.pi**2 * (1 - (np.pi * cahn_hilliard.WIDTH) ** 2)
    for order, solution in zip(cahn_hilliard.ORDERS, cahn_hilliard.main(cells=16), strict=True):
        exact = 1e-3 * relaxation(order, -rate, solution.times)
        np.testing.assert_allclose(solution.sample([(0, 0.5)])[:, 0], exact, rtol=0.03)
        np.testing.assert_allclose(solution.total(), 0, atol=1e-6)
    assert (tmp_path / "results" / "cahn_hilliard.png").stat().st_size > 10_000


def test_the_beam_rings_down_as_the_first_mode_of_a_thin_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    beam = viscoelastic_beam
    stiffness = beam.MODULUS * beam.HEIGHT**2 / (12 * beam.DENSITY * beam.LENGTH**4)
    omega = 1.8751**2 * stiffness**0.5  # Euler–Bernoulli
    for order, tip in zip(beam.ORDERS, beam.main(), strict=True):
        pole = optimize.newton(
            lambda s, order=order: s**2 + omega**2 * (1 + (beam.RELAXATION * s) ** order),
            1j * omega,
        )
        peaks = signal.find_peaks(tip)[0][1:7]
        period = np.diff(beam.TIMES[peaks]).mean()
        decay = np.polyfit(beam.TIMES[peaks], np.log(tip[peaks]), 1)[0]
        assert 2 * np.pi / period == pytest.approx(pole.imag, rel=0.01)
        assert decay == pytest.approx(pole.real, rel=0.03)

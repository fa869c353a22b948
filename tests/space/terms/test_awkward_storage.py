"""Storages that are steep, flat or have a pole."""

import math

import numpy as np
import pytest

import dgfrac
from dgfrac import SIPG, Adaptive, Caputo, Graded, Neumann, Problem
from tests.support.reducible import pulse

pytestmark = pytest.mark.serial
CLOSED = Neumann(0)


def test_the_stored_amount_meets_the_tolerance_long_after_a_pulse():
    """u falls far below its peak, where the isotherm is steep."""
    order, begin, width = 0.3, 0.25, 2**-13
    problem = Problem(
        Caputo(order),
        storage=lambda u: u + 1.5 * u**0.35,
        source=lambda x, t: x[0] * pulse(t, begin, begin + width),
        boundary=CLOSED,
    )
    times = np.array([begin + width, 0.3, 0.4, 0.55, 0.7, 1])
    rod = dgfrac.interval(0, 1, 6)
    solution = dgfrac.solve(problem, rod, Adaptive(1, 1e-6), space=SIPG(2), save_at=times)
    ages = times - begin
    supplied = (ages**order - (ages - width) ** order) / (2 * math.gamma(1 + order))
    np.testing.assert_allclose(solution.stored(), supplied, rtol=0, atol=2e-6 * supplied.max())


@pytest.mark.parametrize("source", [1, -1e-12])
def test_a_closed_domain_fills_from_a_flat_start(source):
    problem = Problem(Caputo(1), storage=lambda u: u * abs(u), source=source, boundary=CLOSED)
    solution = dgfrac.solve(problem, dgfrac.interval(0, 1, 4), Adaptive(1, 1e-4))
    assert solution.sample([0.5])[0, 0] / source == pytest.approx(abs(source) ** -0.5, rel=2e-4)


def test_a_level_beyond_the_pole_of_an_isotherm_is_refused():
    """The stages of `Alikhanov` stay above the pole at −1, but a level does not."""
    halves = {"core": lambda x: x[0] <= 1, "coat": lambda x: x[0] >= 1}
    ball = dgfrac.interval(0, 2, 16, regions=halves, symmetry="spherical")
    problem = Problem(
        Caputo(1),
        capacity={"core": 0.3, "coat": 0.6},
        storage={"core": lambda u: u + 3 * u / (1 + u)},
        interfaces={("coat", "core"): dgfrac.Membrane(1.5, partition=4)},
        initial={"core": 2},
        boundary=CLOSED,
    )

    def centre(times, scheme):
        return dgfrac.solve(problem, ball, times, space=SIPG(3), scheme=scheme).sample([0.5])[0, 0]

    with pytest.raises(dgfrac.SolveError, match="Alikhanov overshoots.*pole of storage"):
        centre(Graded(300, 60), dgfrac.Alikhanov())
    settled = 0.06687627  # the root of 0.3 (u + 3u/(1 + u)) + 7 · 0.6 · 4u = 1.2
    assert centre(Graded(300, 60), dgfrac.L1()) == pytest.approx(settled, abs=1e-8)
    assert centre(Graded(300, 60, 4), dgfrac.Alikhanov()) == pytest.approx(settled, abs=1e-3)

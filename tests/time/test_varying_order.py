"""An order that is a function of t, in the kernel (t − s)^(−α(t))/Γ(1 − α(t))."""

import math

import numpy as np
import pytest
import ufl
from scipy.special import gammainc

import dgfrac
from dgfrac import L1, Adaptive, Alikhanov, Caputo, Radau
from tests.support.dense_systems import DenseSystem, integrate

pytestmark = pytest.mark.serial


def rising(t):
    return 0.6 + 0.3 * math.sin(3 * t)


def with_solution(power, order, extra=lambda t: 0.0):
    """D y + y = f, for y = t^power."""

    def source(t):
        derivative = (
            math.gamma(power + 1) / math.gamma(power + 1 - order(t)) * t ** (power - order(t))
        )
        return derivative + t**power + extra(t)

    return DenseSystem([1.0], lambda t, u: u - source(t), 0)


@pytest.mark.parametrize("power", [0.6, 2])
@pytest.mark.parametrize(
    "order", [rising, lambda t: 0.9 if t < 0.7 else 0.2, lambda t: min(0.3 + t, 1.0)]
)
def test_adaptive_meets_its_tolerance(order, power):
    result = integrate(
        with_solution(power, order), [Caputo(order)], Adaptive(2, 1e-8), [0.5, 0.71, 2]
    )
    assert abs(result.values[:, 0] - result.times**power).max() < 2e-8 * 2**power


def test_a_level_lands_on_a_jump_of_the_order():
    derivative = Caputo(lambda t: 0.3 if t < 0.7 else 1.0)
    result = integrate(DenseSystem([1.0], lambda t, u: u, 1), [derivative], Adaptive(2, 1e-6))
    at_jump = result.values[result.times == 0.7].item()
    assert result.values[-1, 0] == pytest.approx(at_jump * math.exp(-1.3), abs=2e-6)


@pytest.mark.parametrize(("scheme", "expected"), [(L1(), 1.5), (Alikhanov(), 2), (Radau(2), 2.5)])
def test_each_scheme_keeps_the_order_of_the_highest_value(scheme, expected):
    def order(t):
        return 0.5 - 0.2 * (1 - t) ** 4

    def error(steps):
        levels = np.linspace(0, 1, steps + 1)
        result = integrate(with_solution(4, order), [Caputo(order)], levels, [1], scheme=scheme)
        return abs(result.values[0, 0] - 1)

    assert math.log2(error(100) / error(200)) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("scheme", [L1, Alikhanov])
def test_the_fast_history_agrees_with_the_direct_sum(scheme):
    system, levels = with_solution(0.6, rising), np.linspace(0, 1, 80) ** 3
    fast, direct = (
        integrate(system, [Caputo(rising)], levels, scheme=scheme(history)).values
        for history in ("fast", "direct")
    )
    assert abs(fast - direct).max() < 1e-10


def test_it_adds_to_other_terms_and_takes_tempering():
    def source(t):  # for y = t
        tempered = 2 ** (rising(t) - 1) * gammainc(1 - rising(t), 2 * t)
        return 3 * tempered + t**0.7 / math.gamma(1.7) + t

    derivative = 3 * Caputo(rising, tempering=2) + Caputo(0.3) + Caputo(1.5)
    system = DenseSystem([1.0], lambda t, u: u - source(t), 0)
    result = integrate(system, [derivative], np.linspace(0, 2, 12), scheme=Radau(3), rate=1.0)
    np.testing.assert_allclose(result.values[:, 0], result.times, atol=1e-10)


def test_the_order_may_be_written_in_ufl():
    derivative = Caputo(lambda t: ufl.conditional(t < 1, 0.5 + 0.2 * ufl.sin(t), 0.9))
    orders = [derivative.terms_at(t)[0].order for t in (0.5, 2.0)]
    assert orders == pytest.approx([0.5 + 0.2 * math.sin(0.5), 0.9])


def test_an_order_that_leaves_its_range_is_refused_with_the_time():
    with pytest.raises(dgfrac.InputError, match=r"stay in \(0, 1\].*at t = 1\.0"):
        integrate(with_solution(2, rising), [Caputo(lambda t: 0.5 + t / 2)], Adaptive(2, 1e-4))


@pytest.mark.parametrize("order", [lambda x, t: 0.5, lambda t: [0.5, 0.6], lambda t: None])
def test_a_function_that_is_no_order_is_refused(order):
    with pytest.raises(dgfrac.InputError, match="function of t alone"):
        Caputo(order)

"""Point sources and releases."""

import numpy as np
import pytest
from scipy.special import exp1, gamma, gammaincc

import dgfrac
from dgfrac import SIPG, Adaptive, Caputo, Checkpoint, InputError, Neumann, Point, Problem, Table
from tests.support.resumable import break_off
from tests.support.space_setups import unit_domain


def closed(**data):
    return Problem(Caputo(1), boundary=Neumann(0), **data)


@pytest.mark.serial
def test_a_point_source_with_memory():
    problem = Problem(Caputo(0.5), source=Point(0))
    solution = dgfrac.solve(problem, dgfrac.interval(-5, 5, 40), Adaptive(1, 1e-8), space=SIPG(4))
    assert solution.sample([0, 1])[-1] == pytest.approx([0.5516251, 0.2142441], abs=1e-7)


@pytest.mark.serial
@pytest.mark.parametrize("n", [1.5, 2, 2.5])
def test_barkers_well(n):
    a = n / 2 - 1  # Γ(a, ¼), for a below 0 too
    tail = (
        exp1(0.25) if a == 0 else (gamma(a + 1) * gammaincc(a + 1, 0.25) - 0.25**a / np.e**0.25) / a
    )
    aquifer = dgfrac.interval(0, 12, 60, symmetry=n, grading=100)
    problem = closed(source=Point(0))
    solution = dgfrac.solve(problem, aquifer, Adaptive(1, 1e-8), space=SIPG(4), save_at=[1])
    assert solution.sample([1])[-1, 0] == pytest.approx(tail / (4 * np.pi ** (n / 2)), abs=1e-6)


@pytest.mark.serial
def test_the_order_in_space_is_kept_away_from_the_point():
    """−u″ + u = δ, after one step of length 1 from zero."""
    at, points, errors = 0.5, np.linspace(0, 1, 203), []
    exact = np.cosh(np.minimum(points, at)) * np.cosh(1 - np.maximum(points, at)) / np.sinh(1)
    for cells in (8, 16):
        solution = dgfrac.solve(closed(source=Point(at)), dgfrac.interval(0, 1, cells), [0, 1])
        errors.append(np.linalg.norm(solution.sample(points)[-1] - exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_each_point_counts_once_wherever_it_lies():
    """In a cell, on a facet, on a node, on a side and in a corner."""
    places = [(0.31, 0.17), (0.5, 0.4), (0.5, 0.5), (0, 0.3), (1, 1)]
    points = [Point(place, 2**i) for i, place in enumerate(places)]
    problem = closed(initial=points, source=[*points, 0.5, Point((0.25, 0.5), lambda t: 8 * t)])
    solution = dgfrac.solve(problem, unit_domain("triangle", 4), [0, 1], save_at=[0, 1])
    assert solution.total() == pytest.approx([31, 31 + 31 + 0.5 + 8], rel=1e-9)


@pytest.mark.serial
def test_a_strength_may_be_a_table():
    pumping = Table([0, 0.3, 0.7], [2, 0, -1], between="step")
    problem = closed(source=Point(0.3, pumping))
    solution = dgfrac.solve(problem, dgfrac.interval(0, 1, 8), Adaptive(1, 1e-4), save_at=[1])
    assert solution.total()[-1] == pytest.approx(2 * 0.3 - 0.3, rel=1e-8)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"source": Point(1.5)}, "source has a Point at 1.5, which lies outside"),
        ({"initial": Point((0.2, 0.4))}, "have 1 coordinate"),
        ({"diffusion": Point(0.5)}, "only be a whole source"),
        ({"source": {"first": Point(0.2)}}, "only be a whole source"),
    ],
)
def test_a_misplaced_point_is_refused(data, words):
    with pytest.raises(InputError, match=words) as caught:
        dgfrac.solve(closed(**data), unit_domain("interval", 4), [0, 1])
    assert caught.value.subject in data


@pytest.mark.serial
def test_a_checkpoint_refuses_a_point_that_has_moved(shared_tmp_path):
    def start(at):
        checkpoint, levels = Checkpoint(shared_tmp_path / "run.npz", every=1), np.arange(6)
        rod = dgfrac.interval(0, 1, 8)
        return dgfrac.steps(closed(source=Point(at)), rod, levels, checkpoint=checkpoint)

    break_off(start(0.3), 3)
    assert break_off(start(0.3), 1)[0].t > 0
    with pytest.raises(InputError, match="differs in source"):
        break_off(start(0.300001), 1)

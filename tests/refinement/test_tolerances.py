"""`Refined` meets its tolerance from a mesh of a few cells, and `check_space` tells the truth."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import ufl

import dgfrac
from dgfrac import NIPG, SIPG, Refined
from dgfrac.refinement.meshes import cell_count
from tests.support import refinement_cases as cases
from tests.support.refinement_cases import true_error

pytestmark = [
    pytest.mark.serial,
    pytest.mark.filterwarnings("error::dgfrac.AccuracyWarning"),
    pytest.mark.filterwarnings("ignore:.*ahead of a front"),
]

INTERVALS = ["FRONT", "OUTFLOW", "EARLY", "PAY_OFF", "POINT", "STRIP", "SKIN", "LAYERS", "WAVE"]


def assert_met(case, method, tolerance):
    solution = case.solve(Refined(method, tolerance), tolerance / 10)
    error = true_error(solution, case.exact)
    assert error < 2 * tolerance
    assert error / 2 < solution.space_error <= tolerance
    return solution


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("name", INTERVALS)
def test_intervals(name, tolerance):
    solution = assert_met(getattr(cases, name), SIPG(3), tolerance)
    assert cell_count(solution.domain) < 400


@pytest.mark.parametrize("name", ["EARLY", "FRONT"])
def test_a_method_that_loses_an_order(name):
    assert_met(getattr(cases, name), NIPG(2), 1e-5)


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("L_SHAPE", 1e-2), ("L_SHAPE", 1e-3), ("L_SHAPE", 1e-4), ("DISC", 1e-2), ("DISC", 1e-3)],
)
def test_triangles(name, tolerance):
    assert_met(getattr(cases, name), SIPG(2), tolerance)


def test_tetrahedra():
    assert_met(cases.CUBE, SIPG(2), 1e-2)


def test_a_front_that_runs_into_a_dry_medium():
    """u = max(t − x, 0) solves ∂u/∂t = (uu′)′."""
    inlet = {"left": dgfrac.Dirichlet(lambda t: t)}
    problem = dgfrac.Problem(cases.HEAT, diffusion=lambda u: abs(u), boundary=inlet)
    rod, times = dgfrac.interval(0, 1, 3), dgfrac.Graded(0.6, 30, 1)
    solution = dgfrac.solve(
        problem, rod, times, space=Refined(NIPG(1), 3e-3), scheme=dgfrac.Radau(2)
    )
    assert true_error(solution, lambda x, t: np.maximum(t - x[0], 0)) < 6e-3


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
@pytest.mark.parametrize("name", ["FRONT", "OUTFLOW"])
def test_a_front_does_not_overshoot(name, tolerance):
    solution = getattr(cases, name).solve(Refined(SIPG(3), tolerance), tolerance / 10)
    values = solution.sample(np.r_[np.linspace(0, 1, 2001), 1 - np.geomspace(1e-6, 1e-2, 200)])
    assert -10 * tolerance < values.min() < values.max() < 1 + 10 * tolerance


def test_points_meet_the_tolerance_where_the_norm_does_not_look():
    points = np.array([0.002, 0.5])
    case, tolerance = cases.COOLED._replace(saved=[1e-10]), 3e-2
    exact = case.exact(points[None], 1e-10)
    with_points = case.solve(Refined(SIPG(3), tolerance, at=points), 1e-4)
    assert abs(with_points.sample(points) - exact).max() < tolerance
    without = case.solve(Refined(SIPG(3), tolerance), 1e-4)
    assert cell_count(without.domain) < cell_count(with_points.domain)


def test_a_mesh_that_is_fine_enough_is_kept():
    rod = dgfrac.interval(0, 1, 8)
    assert cases.COOLED.solve(Refined(SIPG(3), 1e-4), 1e-6, rod).domain is rod


@pytest.mark.parametrize("method", [NIPG(2), SIPG(3)], ids=repr)
@pytest.mark.parametrize(
    ("name", "cells"),
    [("COOLED", 4), ("EARLY", 40), ("FRONT", 20), ("OUTFLOW", 10), ("LAYERS", 20), ("SKIN", 5)],
)
def test_the_check_is_within_a_factor_of_two(name, cells, method):
    case = getattr(cases, name)
    halves = {"sand": lambda x: x[0] < 0.5, "clay": lambda x: x[0] > 0.5}
    rod = dgfrac.interval(0, 1, cells, regions=halves)
    with warnings.catch_warnings(action="ignore"):  # The skin is finer than the mesh.
        solution = case.solve(method, 1e-10, rod, check_space=True)
    error = true_error(solution, case.exact)
    assert error < 0.1
    assert error / 2 < solution.space_error < 2 * error


def test_the_check_sees_through_a_loose_tolerance_in_time():
    rod = dgfrac.interval(0, 1, 3)
    error = true_error(cases.COOLED.solve(SIPG(3), 1e-10, rod), cases.COOLED.exact)
    loose = cases.COOLED.solve(SIPG(3), 1e-4, rod, check_space=True)
    assert error < 1e-5
    assert error / 2 < loose.space_error < 2 * error


def test_the_check_sees_a_layer_that_both_degrees_answer_with_a_jump():
    case = cases.COOLED._replace(saved=[1e-16])
    solution = case.solve(SIPG(3, dirichlet="weak"), 1e-6, check_space=True)
    error = true_error(solution, case.exact)
    assert error / 2 < solution.space_error < 2 * error < 0.1


def test_a_jump_in_a_coefficient_that_every_quadrature_point_misses():
    layers = replace(cases.LAYERS.problem, diffusion=lambda x: ufl.conditional(x[0] < 0.5, 1, 0.01))
    case = cases.LAYERS._replace(problem=layers, saved=[1.0])
    rod = dgfrac.interval(0, 1, [0, 0.499, 0.6, 0.8, 1])
    checked = case.solve(SIPG(3), 1e-8, rod, check_space=True)
    assert checked.space_error == pytest.approx(true_error(checked, case.exact), rel=0.2)
    assert_met(case._replace(domain=lambda: rod), SIPG(3), 1e-7)


def test_a_moving_source_that_every_quadrature_point_misses():
    def spot(x, t):
        return ufl.conditional(ufl.lt(abs(x[0] - 0.31 - 1e-6 * t), 1e-4), 5e3, 0)

    problem = dgfrac.Problem(cases.HEAT, source=spot, initial=1, boundary=cases.CLOSED)
    rod, times = dgfrac.interval(0, 1, 2), dgfrac.Graded(1, 4)
    with pytest.warns(dgfrac.AccuracyWarning, match="finer than the mesh"):
        missed = dgfrac.solve(problem, rod, times, space=SIPG(3), check_space=True)
    assert missed.total() == pytest.approx(1)
    assert missed.space_error > 0.25
    found = dgfrac.solve(problem, rod, times, space=Refined(SIPG(3), 1e-3))
    assert found.total() == pytest.approx(2, rel=2e-3)


def test_without_a_check_there_is_no_estimate():
    assert cases.COOLED.solve(SIPG(3), 1e-3).space_error is None

"""Coefficients from NumPy functions."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import dgfrac
from dgfrac import Adaptive, Caputo, Checkpoint, Dirichlet, InputError, Neumann, Numeric, Problem
from dgfrac.space.weak_form import WeakForm
from dgfrac.symbolic.separation import Role
from tests.support.resumable import break_off
from tests.support.space_setups import unit_domain

STEADY = [0, 1e9]


@pytest.fixture(scope="module")
def rod():
    return dgfrac.interval(0, 1, 8)


def closed(order=1, **data):
    return Problem(Caputo(order), boundary=Neumann(0), **data)


@pytest.mark.serial
def test_data_in_x_and_t_keeps_the_order_in_space():
    """The solution is t cos πx, which steps of order 1 follow exactly."""
    source = Numeric(lambda x, t: (1 + np.pi**2 * t) * np.cos(np.pi * x[0]))
    points, errors = np.linspace(0, 1, 203), []
    for cells in (8, 16):
        solution = dgfrac.solve(closed(source=source), dgfrac.interval(0, 1, cells), [0, 1])
        errors.append(np.linalg.norm(solution.sample(points)[-1] - np.cos(np.pi * points)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_data_in_x_and_t_is_read_at_every_stage(rod):
    source = Numeric(lambda x, t: 2 * x[0] * np.cos(5 * t))
    solution = dgfrac.solve(closed(source=source), rod, Adaptive(2, 1e-7), save_at=[2])
    assert solution.total()[-1] == pytest.approx(np.sin(10) / 5, abs=1e-7)


@pytest.mark.serial
@pytest.mark.parametrize(("width", "breaks"), [(1e-6, [0.6, 0.6 + 1e-6]), (1e-2, [])])
def test_a_pulse_is_found_by_its_breaks_or_by_looking(rod, width, breaks):
    pulse = Numeric(lambda t: 1 / width if 0.6 < t < 0.6 + width else 0, breaks=breaks)
    solution = dgfrac.solve(closed(source=pulse), rod, Adaptive(1, 1e-6), save_at=[1])
    assert solution.total()[-1] == pytest.approx(1, abs=2e-6)


def test_a_pulse_in_data_of_x_and_t_is_found_by_looking(rod):
    pulse = Numeric(lambda x, t: np.where((x[0] < 0.5) & (0.6 < t < 0.61), 200.0, 0.0))
    solution = dgfrac.solve(closed(source=pulse), rod, Adaptive(1, 1e-6))
    assert solution.total()[-1] == pytest.approx(1, abs=2e-6)


@pytest.mark.serial
def test_a_product_of_t_and_x_is_assembled_once(rod):
    pump, shape = Numeric(lambda t: np.sin(t)), Numeric(lambda x: x[0])
    weak = WeakForm(closed(source=lambda x, t: pump(t) * shape(x)), rod, dgfrac.NIPG())
    (key,) = weak.separator.split(weak.source)
    assert key.role is Role.LOAD
    assert key.factor is not None
    assert weak.binder.inputs == []


def test_an_image_keeps_its_sign_and_its_total():
    pixels = np.where(np.random.default_rng(1).random((64, 64)) < 0.5, 1e-4, 1.0)
    centres = (np.arange(64) + 0.5) / 64
    image = RegularGridInterpolator((centres, centres), pixels, "nearest", False, None)
    data = Numeric(lambda x: image(x[:2].T))
    with pytest.warns(dgfrac.AccuracyWarning, match="is finer than the mesh"):
        solution = dgfrac.solve(
            closed(diffusion=data, initial=data), unit_domain("triangle", 5), [0, 0.1]
        )
    assert solution.total() == pytest.approx(pixels.mean(), rel=2e-3)


@pytest.mark.serial
def test_boundary_data_is_asked_for_only_on_its_own_part():
    def inflow(x):
        assert np.allclose(x[0], 0)
        return np.exp(x[1])

    problem = Problem(Caputo(1), boundary={"left": Neumann(Numeric(inflow))})
    solution = dgfrac.solve(problem, unit_domain("triangle", 3), [0, 1])
    assert solution.total()[-1] == pytest.approx(np.e - 1, rel=1e-9)


@pytest.mark.serial
def test_vectors_and_matrices_have_their_shapes():
    problem = closed(
        velocity=Numeric(lambda x: [x[1], -x[0]]),
        diffusion=Numeric(lambda t: [[1, 0], [0, 2 + t]]),
    )
    weak = WeakForm(problem, unit_domain("quadrilateral", 2), dgfrac.NIPG())
    weak.t.value = 3.0
    assert weak.kappa[1, 1].value == 5
    flow = weak.velocity[1]
    x = flow.function_space.tabulate_dof_coordinates()
    assert flow.x.array == pytest.approx(-x[:, 0], abs=1e-12)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (lambda x: np.sin(x[0]), r"dgfrac.Numeric\(lambda x: np.sin"),
        (lambda t: np.interp(t, [0, 1], [0, 1]), r"dgfrac.Table\(points, values\)"),
        ([0.5] * 40, r"array of 40 entries"),
        (Numeric(lambda x: x[:2].T), r"gave the shape \(5, 2\)"),
        (Numeric(lambda x: x[0] if (x[0] < 0.9).all() else 1 / 0), "ZeroDivisionError"),
        (lambda t: Numeric(lambda t: t)(2 * t), "something else than plain"),
    ],
)
def test_slips_are_named(rod, data, words):
    with pytest.raises(InputError, match=words) as caught:
        dgfrac.solve(closed(source=data), rod, [0, 1])
    assert caught.value.subject == "source"


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:initial is finer than the mesh")
def test_a_checkpoint_refuses_changed_values(rod, shared_tmp_path):
    grid = np.linspace(0, 1, 1000)
    profile, series = np.ones(1000), np.ones(1000)

    def start():
        problem = Problem(
            Caputo(0.5),
            initial=Numeric(lambda x: np.interp(x[0], grid, profile)),
            boundary=Dirichlet(Numeric(lambda t: np.interp(t, grid, series))),
        )
        checkpoint = Checkpoint(shared_tmp_path / "run.npz", every=1)
        return dgfrac.steps(problem, rod, np.linspace(0, 1, 6), checkpoint=checkpoint)

    break_off(start(), 3)
    assert break_off(start(), 1)[0].t > 0
    profile[700] = series[700] = 1.001
    with pytest.raises(InputError, match=r"differs in initial.*Dirichlet's g"):
        break_off(start(), 1)

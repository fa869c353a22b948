"""Several experiments in one fit, and what can be done with a result."""

import pickle
from functools import partial

import numpy as np
import pytest
from scipy.optimize import least_squares

from dgfrac import InputError
from tests.support.decay import NOISE, TIMES, decay, exact, fit, measured

pytestmark = pytest.mark.filterwarnings("ignore::dgfrac.FitWarning")
serial = pytest.mark.serial

DATA = {
    "warm": measured(exact(TIMES, rate=3) + NOISE),
    "cold": measured(exact(TIMES[:9], rate=0.5, initial=1) - NOISE[:9], t=TIMES[:9], x=None),
}
MODELS = {"warm": decay, "cold": partial(decay, initial=1)}


@pytest.fixture(scope="module")
def both():
    free = {"order": (0.8, 0, 1), "rate": {"warm": 2, "cold": (1, 0, None)}}
    return fit(free, DATA, MODELS, quantity={"cold": "total"})


def test_shared_and_own_parameters_give_the_closed_form_fit(both):
    def residuals(p):
        warm, cold = exact(TIMES, p[0], p[1]), exact(TIMES[:9], p[0], p[2], 1)
        return np.append(DATA["warm"].value - warm, DATA["cold"].value - cold)

    known = least_squares(residuals, (0.6, 3, 0.5))
    assert list(both.values) == ["order", "warm.rate", "cold.rate"]
    assert list(both.values.values()) == pytest.approx(known.x, rel=2e-4)
    assert both.residuals[both.rows["cold"]] == pytest.approx(known.fun[16:], abs=1e-4)
    assert both.problem["cold"].initial == 1


@serial
def test_a_pickled_fit_keeps_its_report_and_its_picture(both):
    copy = pickle.loads(pickle.dumps(both))
    assert (str(copy), copy.intervals, copy.problem) == (str(both), both.intervals, None)
    warm, _, cold, below = copy.plot(labels={"t": "hours"}, scales={"u": "log"}).axes
    assert [warm.get_title(), cold.get_title()] == ["warm", "cold"]
    assert (cold.get_ylabel(), cold.get_yscale(), below.get_xlabel()) == ("total", "log", "hours")


@serial
def test_a_notebook_shows_a_table(both):
    html = both._repr_html_()
    assert html.count("<tr>") == 4
    assert f">{both.values['cold.rate']:.6g}</td>" in html


@serial
def test_two_minima_that_fit_alike_are_reported():
    result = fit({"root": (1, -2, 2)}, model=lambda root: decay(rate=root**2), starts=3)
    assert abs(result.values["root"]) == pytest.approx(1.5**0.5, rel=0.01)
    assert "fits about as well" in result.warnings[0]


@serial
def test_an_interrupt_carries_the_best_values_so_far():
    tried = []

    def model(rate):
        tried.append(rate)
        if abs(rate - 1.5) < 0.01:
            raise KeyboardInterrupt
        return decay(rate=rate)

    with pytest.raises(KeyboardInterrupt, match="best values so far") as caught:
        fit({"rate": 0.2}, model=model)
    best = max(rate for rate in tried if rate < 1.49)
    assert caught.value.fit.values["rate"] == pytest.approx(best, rel=1e-4)
    assert not caught.value.fit.converged


@serial
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"model": {"warm": decay}}, "no entry for the experiment 'cold'"),
        ({"free": {"rate": {"hot": 1}}}, r"\['hot'\], but the experiments are \['warm', 'cold'\]"),
        ({"quantity": "resident"}, "have no position.*the experiment 'cold'"),
        ({"boundary": "left"}, "boundary goes with the quantity 'outflux'"),
        ({"formula": lambda value, gain: value}, "formula cannot be called"),
        ({"formula": lambda value: np.log(-value)}, "formula is not finite at t = 0.25"),
        ({"data": DATA | {"warm": measured(sigma=1)}}, "Only some of the experiments have sigma"),
        ({"starts": 0}, "starts must be a whole number"),
    ],
)
def test_bad_input_is_refused_by_name(change, words):
    given = {"free": {"rate": 1}, "data": DATA, "model": MODELS, "quantity": "total"}
    with pytest.raises(InputError, match=words):
        fit(**given | change)

"""What `fit` refuses."""

import math

import pytest
from mpi4py import MPI

import dgfrac
from dgfrac import InputError
from tests.support.decay import TIMES, decay, fit, measured


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"free": {}}, "one or more names"),
        ({"free": {"rate": (0, 1)}}, r"\(start, min, max\)"),
        ({"free": {"rate": (0, 1, 2)}}, "starts at 0, outside its bounds"),
        ({"free": {"rate": (1, 1, 1)}}, "min < max"),
        ({"free": {"rate": math.nan}}, "start of rate must be a finite number"),
        ({"free": {"speed": 1}}, "cannot be called with speed"),
        ({"model": decay()}, "model must be a function"),
        ({"model": lambda rate: None}, "must return a Problem"),
        ({"data": [1, 2]}, "data must be Measurements"),
        ({"data": measured(x=1.5)}, "1.5 lies outside the domain"),
        ({"data": measured(y=0.5)}, "coordinates x, y, but the domain has x"),
        ({"data": measured(t=0)}, "Every measurement is at t = 0"),
        ({"data": measured(1.0, t=1)}, "more measurements than free parameters, but has 1 for 1"),
        ({"data": measured(-TIMES), "residuals": "log"}, "has 0 positive ones"),
        ({"times": dgfrac.Graded(3, 10)}, "go on to t = 4, but the time levels end at 3"),
        ({"residuals": "relative"}, "'plain' or 'log'"),
        ({"quantity": "mass"}, "'resident' or 'flux'"),
        ({"quantity": "flux"}, "needs a velocity"),
        ({"space": 2}, "space must be"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, words):
    with pytest.raises(InputError, match=words):
        fit(**{"free": {"rate": 1}} | arguments)


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs several ranks")
def test_data_that_differ_between_ranks_are_refused():
    with pytest.raises(InputError, match="differ between ranks"):
        fit({"rate": 1}, measured(TIMES + MPI.COMM_WORLD.rank))

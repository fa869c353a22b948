"""D^α u = −rate · u as a model to fit: its solution is known, and its solves are cheap."""

import numpy as np
import ufl
from pymittagleffler import mittag_leffler

import dgfrac
from dgfrac import Caputo, Measurements, Problem

TIMES = np.linspace(0.25, 4, 16)
NOISE = 0.004 * np.random.default_rng(3).normal(size=len(TIMES))


def decay(order=0.6, rate=1.5, initial=2.0, source=1e-30, pulse=1e9):
    return Problem(
        Caputo(order),
        diffusion=0,
        reaction=lambda u: rate * u,
        source=lambda t: ufl.conditional(ufl.lt(t, pulse), source, 0.0),
        initial=initial,
        boundary={},
    )


def exact(t, order=0.6, rate=1.5, initial=2.0):
    return initial * mittag_leffler(-rate * np.asarray(t, float) ** order, order, 1.0).real


def measured(value=None, **columns):
    value = exact(TIMES) + NOISE if value is None else value
    return Measurements(**{"t": TIMES, "x": 0.5, "value": value, **columns})


def fit(free, data=None, model=decay, **options):
    data = measured() if data is None else data
    options = {"check_accuracy": False, **options}
    return dgfrac.fit(model, dgfrac.interval(0, 1, 2), data, free, **options)


def unwidened(result):
    """The standard errors as they would be for independent noise."""
    return [error / result.widening[name] for name, error in result.stderr.items()]

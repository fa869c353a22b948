"""One small problem for the tests of output and checkpoints. Its variants share compiled forms."""

from itertools import islice

import pytest
import ufl

import dgfrac


def window(variable, begin, end):
    return ufl.conditional(ufl.And(variable > begin, variable < end), 1.0, 0.0)


def problem(
    derivative=None, *, pulse=(0.7, 0.8), extra=(5.0, 6.0), slope=1.0, inlet=1.0, **changes
):
    """A source that is on during `pulse`, and again during `extra`, which lies past the end."""
    data = {
        "diffusion": lambda x: 0.5 + slope * x[0],
        "source": lambda t: 0.1 + window(t, *pulse) + 0.01 * window(t, *extra),
        "initial": 0.25,
        "boundary": {"left": dgfrac.Dirichlet(inlet)},
    }
    return dgfrac.Problem(derivative or dgfrac.Caputo(0.6), **data | changes)


def on_one_rank(*cases):
    """Parameters that add nothing to what the others show about MPI."""
    listed = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [pytest.param(*case, marks=pytest.mark.serial) for case in listed]


def break_off(levels, count):
    """Take some levels, and drop the run without a last save, as a crash would."""
    taken = list(islice(levels, count))
    levels.close()
    assert len(taken) == count
    return taken

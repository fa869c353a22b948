"""The inverses of the stage operator, against one LU of all stages."""

import numpy as np
import pytest

import dgfrac
from dgfrac import Adaptive, Caputo, Graded, Problem, Radau
from dgfrac.solvers.inverses import candidates

PARENT = Problem(Caputo(0.8), reaction=lambda parent: 0.3 * parent, initial=1)
DAUGHTER = Problem(Caputo(0.6), source=lambda parent: 0.3 * parent)
CUBIC = Problem(Caputo(0.5), reaction=lambda u: u**3, initial=1.0)
PROBLEMS = {
    "one term": Problem(Caputo(0.6), initial=1.0),
    "chain": dgfrac.Coupled(parent=PARENT, daughter=DAUGHTER),
    "chain backwards": dgfrac.Coupled(daughter=DAUGHTER, parent=PARENT),
    "two regions": Problem({"a": Caputo(1), "b": Caputo(0.4)}, initial=1.0),
    "nonlinear": CUBIC,
}


def solved(problem, times, **options):
    halves = {"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5}
    return dgfrac.solve(problem, dgfrac.interval(0, 1, 10, regions=halves), times, **options)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("stages", [2, 12])
def test_the_stages_apart_give_what_they_give_together(name, stages, monkeypatch):
    monkeypatch.setattr(candidates, "_TRIFLING_FLOPS", np.inf)
    together = solved(PROBLEMS[name], Graded(1, 4, 3), scheme=Radau(stages))
    monkeypatch.setattr(candidates, "_TRIFLING_FLOPS", 0)
    monkeypatch.setattr(candidates, "_CHEAP_FLOPS", 0)
    apart = solved(PROBLEMS[name], Graded(1, 4, 3), scheme=Radau(stages))
    np.testing.assert_allclose(apart.final.x.array, together.final.x.array, rtol=0, atol=1e-11)
    is_direct = apart.stats.linear_iterations == apart.stats.steps
    assert is_direct == (name not in ("two regions", "nonlinear"))


def test_an_adaptive_step_takes_one_jacobian_and_as_many_updates_as_its_tolerance_needs():
    loose, tight = (
        solved(CUBIC, Adaptive(1, tolerance), scheme=Radau(5)).stats for tolerance in (1e-3, 1e-10)
    )
    attempts = [each.steps + each.rejected_steps for each in (loose, tight)]
    assert [loose.factorizations, tight.factorizations] == attempts
    assert loose.newton_iterations / attempts[0] < tight.newton_iterations / attempts[1] < 6

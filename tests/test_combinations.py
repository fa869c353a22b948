"""Every pair of features converges to a manufactured solution."""

import math
from itertools import combinations, product

import pytest
import ufl

import dgfrac
from dgfrac import Caputo
from dgfrac.verification import errors, manufacture
from tests.support.space_setups import unit_domain

SCHEMES = {
    "L1": dgfrac.L1(),
    "Alikhanov": dgfrac.Alikhanov(),
    "Radau": dgfrac.Radau(2),
    "Adaptive": None,
}
DERIVATIVES = {
    "Caputo": Caputo(0.4),
    "sum": Caputo(1) + 0.5 * Caputo(0.3),
    "tempered": Caputo(0.5, tempering=2),
    "distributed": dgfrac.Distributed(2.0, 0.1, 0.5),
}
METHODS = {"NIPG": dgfrac.NIPG, "SIPG": dgfrac.SIPG, "IIPG": dgfrac.IIPG}
SIZES = {"interval": (8, 16), "triangle": (6, 12), "tetrahedron": (5, 7)}
CONDITIONS = {
    "strong": dgfrac.Dirichlet(),
    "weak": dgfrac.Dirichlet(),
    "Neumann": dgfrac.Neumann(),
    "Robin": dgfrac.Robin(2, 0),
    "Inflow": dgfrac.Inflow(0),
}
TERMS = {
    "linear": {"reaction": lambda u: 2 * u},
    "reaction": {"reaction": lambda u: u**3},
    "diffusion": {"diffusion": lambda u: 1 + u**2 / 2},
}


def covering_every_pair(*features):
    """A short list of cases in which any two choices meet at least once."""
    pairs = {case: set(combinations(enumerate(case), 2)) for case in product(*features)}
    missing = set().union(*pairs.values())
    while missing:
        best = max(pairs, key=lambda case: len(pairs[case] & missing))
        missing -= pairs[best]
        yield best


def exact(x, t):
    return (1 + t**2) * ufl.sin(1 + sum(x)) / 2


@pytest.mark.parametrize(
    ("scheme", "derivative", "method", "cell", "condition", "terms"),
    list(covering_every_pair(SCHEMES, DERIVATIVES, METHODS, SIZES, CONDITIONS, TERMS)),
)
def test_the_features_combine(scheme, derivative, method, cell, condition, terms):
    equation = dgfrac.Problem(
        DERIVATIVES[derivative],
        velocity=(lambda x: [1.0, 0.0, 0.0][: len(x)]) if condition == "Inflow" else None,
        boundary={"left": CONDITIONS[condition]},
        **TERMS[terms],
    )
    space = METHODS[method](1, dirichlet="strong" if condition == "strong" else "weak")
    problem, sizes, found = manufacture(equation, exact), SIZES[cell], []
    for n in sizes:
        times = dgfrac.Adaptive(1, 1e-4) if scheme == "Adaptive" else dgfrac.Graded(1, 2 * n, 1)
        domain = unit_domain(cell, n)
        solution = dgfrac.solve(problem, domain, times, space=space, scheme=SCHEMES[scheme])
        found.append(errors(solution, exact, norms="l2")["l2"])
    # Steps and cells shrink together, so the order lies between that in time and that in space.
    in_time = 2 if scheme == "Adaptive" else SCHEMES[scheme].order(equation.derivative)
    observed = math.log(found[0] / found[1]) / math.log(sizes[1] / sizes[0])
    assert min(in_time, 2) - 0.2 < observed < 2.2

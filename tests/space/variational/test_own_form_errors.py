"""What is wrong with a weak form is said by name."""

import pytest
import ufl
from dolfinx import fem
from ufl import dx

import dgfrac
from dgfrac import Caputo, Variational
from tests.support.own_forms import rod, sine_rod, stiffness, zero_ends

D = Caputo(0.5)


def another(s):
    return fem.functionspace(s.mesh, ("Lagrange", 1))


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda s: Variational(stiffness(s.u, s.v), s.u), "no time derivative"),
        (lambda s: Variational((0 * D)(s.u * s.v * dx), s.u), "no time derivative of u"),
        (lambda s: Variational(s.form, fem.Function(s.space)), "no time derivative of u"),
        (lambda s: D(s.u) * s.v * dx, "whole form"),
        (lambda s: s.form + s.u * s.v, "whole form"),
        (lambda s: D(s.form), "cannot be nested"),
        (lambda s: s.t * D(s.u * s.v * dx), "Put any other factor inside"),
        (lambda s: Variational(s.form + s.u * dx, s.u), "no test function"),
        (lambda s: Variational(s.form + ufl.TestFunction(another(s)) * dx, s.u), "same space"),
        (lambda s: Variational(s.form + rod().t * s.v * dx(s.mesh), s.u), "another mesh"),
        (lambda s: sine_rod(D).problem, "another mesh"),
        (lambda s: Variational(s.form, [s.u, s.u]), "mixed_element"),
        (lambda s: Variational(s.form, s.u, time=0.0), "fem.Constant"),
        (lambda s: Variational(s.form, s.u, update=1), "function of t"),
        (lambda s: Variational(s.form, s.u, initial_rate=1), "same space as u"),
        (lambda s: Variational(s.form, s.u, bcs=[dgfrac.Dirichlet(0)]), "fem.dirichletbc"),
        (lambda s: Variational(s.form, s.u, bcs=[zero_ends(another(s))]), r"bcs\[0\]"),
    ],
)
def test_a_slip_is_named(state, message):
    s = sine_rod(D)
    with pytest.raises(dgfrac.InputError, match=message):
        dgfrac.solve(state(s), s.mesh, dgfrac.Graded(1, 2))


def test_what_only_a_problem_has_is_refused():
    s = sine_rod(D)
    with pytest.raises(dgfrac.InputError, match="leave `space` out"):
        dgfrac.solve(s.problem, s.mesh, dgfrac.Graded(1, 2), space=dgfrac.SIPG(2))
    solution = dgfrac.solve(s.problem, s.mesh, dgfrac.Graded(1, 2))
    for quantity in (solution.flux, solution.stored):
        with pytest.raises(dgfrac.InputError, match="Write it as a form"):
            quantity()


@pytest.mark.parametrize("times", [dgfrac.Graded(1, 4), dgfrac.Adaptive(1, 1e-4)])
@pytest.mark.parametrize("second_row", ["missing", "with no boundary value"])
def test_a_singular_system_says_so(times, second_row):
    s = rod(parts=2)
    (a, b), (p, q) = ufl.split(s.u), ufl.split(s.v)
    form = D(a * p * dx) - p * dx
    if second_row != "missing":
        form += stiffness(b, q) - a * q * dx
    with pytest.raises((dgfrac.InputError, dgfrac.SolveError), match="singular"):
        dgfrac.solve(Variational(form, s.u), s.mesh, times)

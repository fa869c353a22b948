"""Checking the user's forms, and rewriting them in the run's own u and t."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands

from dgfrac.errors import InputError
from dgfrac.model.variational import Variational
from dgfrac.parallel import on_any_rank
from dgfrac.space.formulations.base import StorageTerm
from dgfrac.symbolic.literals import Expr, Time, lift_literals
from dgfrac.symbolic.undefined import refuse_unsupported, with_nan_kept


def require_unknown(problem: Variational) -> None:
    """Refuse a `u`, `time` or `initial_rate` of the wrong kind."""
    u, time, rate = problem.u, problem.time, problem.initial_rate
    if not isinstance(u, fem.Function) or len(u.function_space.component()):
        raise InputError(
            f"u must be one whole fem.Function, not {type(u).__name__}. For several unknowns, "
            "take a space of basix.ufl.mixed_element, and write F in the parts of ufl.split(u).",
            subject="u",
        )
    if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
        raise InputError(
            f"time must be a scalar constant such as fem.Constant(mesh, 0.0), not {time!r}.",
            subject="time",
        )
    if rate is not None and getattr(rate, "function_space", None) != u.function_space:
        raise InputError(
            "initial_rate must be a fem.Function in the same space as u.", subject="initial_rate"
        )


def own_forms(problem: Variational, u: fem.Function, t: Time) -> tuple[list[StorageTerm], ufl.Form]:
    """The storage terms, one for each distinct derivative, and R. Collective."""
    storages: dict[Any, StorageTerm] = {}
    for derivative, given in problem.F.storages:
        form = _rewritten(given, problem, u, t)
        if (terms := derivative.all_terms) and not form.empty():
            whole = storages[terms].form + form if terms in storages else form
            storages[terms] = StorageTerm(derivative, whole)
    if not any(u in term.form.coefficients() for term in storages.values()):
        raise InputError(
            "F has no time derivative of u: each D(…) in it is zero, or free of the function "
            "that was given as u. Write a term such as D(u * v * dx).",
            subject="F",
        )
    rest = [_rewritten(form, problem, u, t) for form in problem.F.rest]
    residual = ufl.Form([integral for form in rest for integral in form.integrals()])
    return list(storages.values()), residual


def _rewritten(form: ufl.Form, problem: Variational, u: fem.Function, t: Time) -> ufl.Form:
    mesh = u.function_space.mesh
    form = expand_derivatives(form)
    if form.empty():
        return form
    _require_on_own_mesh(form, mesh)
    own: dict[Expr, Expr] = dict.fromkeys([problem.u, *_trial_functions(form, u)], u)
    if problem.time is not None:
        own[problem.time] = t
    for function in form.coefficients():
        if _is_view(function, problem.u):
            own[function] = _part(u, function.function_space.component())

    def prepared(integrand: Expr) -> Expr:
        refuse_unsupported("F", integrand)
        return with_nan_kept(lift_literals(integrand, mesh), mesh, [u])

    return map_integrands(prepared, ufl.replace(form, own))


def _require_on_own_mesh(form: ufl.Form, mesh: Any) -> None:
    terminals = *form.arguments(), *form.coefficients(), *form.constants()
    domains = {d for each in terminals for d in ufl.domain.extract_domains(each)}
    if domains | set(form.ufl_domains()) != {mesh.ufl_domain()}:
        raise InputError(
            "F holds a function, constant or measure of another mesh than u's. Make them all on "
            "one mesh; interpolate data from any other onto it.",
            subject="F",
        )
    for each in (*form.coefficients(), *form.constants()):
        if not isinstance(each, fem.Function | fem.Constant):
            raise InputError(
                f"F holds UFL's {type(each).__name__}, which has no value. Use fem.Function or "
                "fem.Constant.",
                subject="F",
            )


def _trial_functions(form: ufl.Form, u: fem.Function) -> list[classes.Argument]:
    """The form's trial function, if it has one. It can only mean u."""
    arguments = ufl.algorithms.extract_arguments(form)
    if not any(argument.number() == 0 for argument in arguments):
        raise InputError(
            "A term of F has no test function. Multiply it by v = ufl.TestFunction(V).",
            subject="F",
        )
    for argument in arguments:
        if argument.ufl_function_space() != u.function_space or argument.part() is not None:
            raise InputError(
                "The test function of F must be in the same space as u. For several unknowns, "
                "take a space of basix.ufl.mixed_element, and ufl.TestFunctions of it.",
                subject="F",
            )
    return [argument for argument in arguments if argument.number() > 0]


def _is_view(function: fem.Function, u: fem.Function) -> bool:
    """Whether it shares u's values, as `u.sub(0)` does. UFL would take it for known data."""
    shares = function is not u and np.may_share_memory(function.x.array, u.x.array)
    return on_any_rank(u.function_space.mesh.comm, shares)


def _part(u: fem.Function, path: list[int]) -> Expr:
    part = u
    for number in path:
        part = ufl.split(part)[number]
    return part

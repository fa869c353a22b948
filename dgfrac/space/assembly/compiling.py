"""Compiled forms, remembered for as long as the process lives.

FFCx looks for every form in its folder on the disk. That slows each of a fit's many small solves,
and the more so the fuller the folder is.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from mpi4py import MPI

from dgfrac.arrays import Array

_known: dict[str, tuple[Any, Any, Any]] = {}


def compiled(form: ufl.Form) -> fem.Form:
    """As `fem.form`, for forms on one mesh with tags on exterior facets at most. Collective."""
    signature, mesh = form.signature(), form.ufl_domain().ufl_cargo()
    # Ranks may know different forms, but have to compile together.
    if not mesh.comm.allreduce(signature in _known, MPI.LAND):
        made = fem.form(form)
        _known[signature] = made.ufcx_form, made.code, made.module
        return made
    kernels, code, module = _known[signature]
    functions, positions = form.coefficients(), kernels.original_coefficient_positions
    bound = fem.form_cpp_class(np.float64)(
        [module.ffi.cast("uintptr_t", module.ffi.addressof(kernels))],
        [argument.ufl_function_space()._cpp_object for argument in form.arguments()],
        [functions[positions[i]]._cpp_object for i in range(kernels.num_coefficients)],
        [constant._cpp_object for constant in form.constants()],
        _tagged_facets(form),
        [],
        mesh,
    )
    return fem.Form(bound, kernels, code, module)


def compiled_expression(
    expression: Any, points: Array, *, comm: MPI.Comm, **options: Any
) -> fem.Expression:
    """As `fem.Expression`. Collective."""
    return fem.Expression(expression, points, comm=comm, **options)


def _tagged_facets(form: ufl.Form) -> dict[fem.IntegralType, Any]:
    kind, integrals = fem.IntegralType.exterior_facet, form.integrals_by_type("exterior_facet")
    if not integrals:
        return {}
    numbers = sorted({integral.subdomain_id() for integral in integrals})
    return {kind: get_integration_domains(kind, integrals[0].subdomain_data(), numbers)}

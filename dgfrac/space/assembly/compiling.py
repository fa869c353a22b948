"""The one place where forms and expressions are compiled.

Forms are also remembered for as long as the process lives. FFCx would look for each in its folder
on the disk, which slows a fit's many small solves, and the more so the fuller the folder is.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.fem.forms import get_integration_domains
from mpi4py import MPI

from dgfrac.arrays import Array
from dgfrac.parallel import collectively
from dgfrac.space.assembly.form_cache import Compilable, ensure_cached

_REAL = {"scalar_type": np.float64}
_known: dict[str, tuple[Any, Any, Any]] = {}


def compiled(form: ufl.Form) -> fem.Form:
    """As `fem.form`, for a form on one mesh. Collective."""
    signature, mesh = form.signature(), form.ufl_domain().ufl_cargo()
    # Ranks may know different forms, but have to compile together.
    if not mesh.comm.allreduce(signature in _known, MPI.LAND):
        _compile(form, _REAL, mesh.comm)
        _known[signature] = jit.ffcx_jit(MPI.COMM_SELF, form, _REAL)
    kernels, module, code = _known[signature]
    functions, positions = form.coefficients(), kernels.original_coefficient_positions
    bound = fem.form_cpp_class(np.float64)(
        [module.ffi.cast("uintptr_t", module.ffi.addressof(kernels))],
        [argument.ufl_function_space()._cpp_object for argument in form.arguments()],
        [functions[positions[i]]._cpp_object for i in range(kernels.num_coefficients)],
        [constant._cpp_object for constant in form.constants()],
        _tagged_entities(form),
        [],
        mesh,
    )
    return fem.Form(bound, kernels, code, module)


def compiled_expression(
    expression: Any,
    points: Array,
    *,
    comm: MPI.Comm,
    form_compiler_options: dict[str, Any] | None = None,
) -> fem.Expression:
    """As `fem.Expression`, with a row of `points` for each point. Collective."""
    options = (form_compiler_options or {}) | _REAL
    _compile((expression, points), options, comm)
    return fem.Expression(expression, points, MPI.COMM_SELF, options, dtype=np.float64)


def _compile(item: Compilable, options: dict[str, Any], comm: MPI.Comm) -> None:
    """Rank 0 goes first. Another rank compiles only if it has a cache of its own."""
    with collectively(comm):
        if comm.rank == 0:
            ensure_cached(item, options)
    with collectively(comm):
        if comm.rank > 0:
            ensure_cached(item, options)


def _tagged_entities(form: ufl.Form) -> dict[fem.IntegralType, Any]:
    """The cells or facets of each numbered measure, such as `ds(2)`, by kind of integral."""
    numbers: dict[str, set[int]] = {}
    tags = {}
    for integral in form.integrals():
        kind, ids = integral.integral_type(), integral.subdomain_id()
        if ids not in ("everywhere", "otherwise"):
            numbers.setdefault(kind, set()).update(ids if isinstance(ids, tuple) else [ids])
        if integral.subdomain_data() is not None:
            tags[kind] = integral.subdomain_data()
    return {
        fem.IntegralType[kind]: get_integration_domains(
            fem.IntegralType[kind], tags.get(kind), sorted(ids)
        )
        for kind, ids in numbers.items()
    }

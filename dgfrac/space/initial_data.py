"""The unknowns at t = 0."""

import numpy as np
from dolfinx import fem
from ufl import classes

from dgfrac.arrays import Array
from dgfrac.errors import InputError
from dgfrac.parallel import collectively, on_all_ranks
from dgfrac.space.assembly.compiling import compiled
from dgfrac.space.assembly.projection import cell_masses, projected
from dgfrac.space.checks.diagnosis import not_finite
from dgfrac.space.measures import WeightedMeasure
from dgfrac.space.substitution import holds, slope
from dgfrac.space.weak_form import WeakForm
from dgfrac.symbolic.literals import Expr, Number

# A rise of u is sought between these powers of 2. So many halvings find it to rounding.
_LEAST_EXPONENT, _GREATEST_EXPONENT, _HALVINGS = -200.0, 200.0, 62
_MISSED = 1e-6  # of the amount, beyond which it has not been stored


def projection(weak: WeakForm, name: str, data: Expr) -> Array:
    """The owned unknowns of the L² projection of the coefficient of this name. Collective."""
    size = weak.space.dofmap.index_map.size_local
    if isinstance(data, classes.Zero):
        return np.zeros(size)
    if type(data) is Number:
        return np.full(size, float(data.value))
    values = projected(data, weak.w, weak.dx)
    if not on_all_ranks(weak.mesh.comm, np.isfinite(values).all()):
        raise not_finite(weak, 0.0, [name])
    return values


def with_releases(weak: WeakForm) -> Array:
    """The owned unknowns of u, raised so that they store the `Point`s in `initial`. Collective."""
    values = weak.u.x.array[: weak.space.dofmap.index_map.size_local].copy()
    if isinstance(weak.released, classes.Zero):
        return values
    amounts = _by_cell(weak, compiled(weak.released * weak.w * weak.dx))
    capacity = slope(weak.storage.density, weak.u)
    if holds(capacity, weak.u):
        return _with_even_rises(weak, values, amounts.sum(axis=1))
    masses = cell_masses(weak.w, WeightedMeasure(weak.dx.plain, weak.dx.weight * capacity))
    rises, touched = np.zeros_like(amounts), amounts.any(axis=1)
    with collectively(weak.mesh.comm):
        if (np.linalg.matrix_rank(masses[touched]) < amounts.shape[1]).any():
            raise _cannot_store()
    rises[touched] = np.linalg.solve(masses[touched], amounts[touched, :, None])[..., 0]
    return values + rises.ravel()


def _with_even_rises(weak: WeakForm, values: Array, amounts: Array) -> Array:
    """Invert a nonlinear storage by bisection, for one rise of u in each cell.

    A polynomial δ has negative lobes, where an isotherm may have no inverse.
    """
    storage, u = compiled(weak.storage.density * weak.w * weak.dx), weak.u.x.array[: len(values)]
    nodes, signs = weak.space.dofmap.dof_layout.num_dofs, np.sign(amounts)
    before = _by_cell(weak, storage).sum(axis=1)
    low, high = np.full(len(amounts), _LEAST_EXPONENT), np.full(len(amounts), _GREATEST_EXPONENT)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        u[:] = values + np.repeat(signs * 2**middle, nodes)
        with np.errstate(invalid="ignore", over="ignore"):
            shortfall = signs * (amounts - (_by_cell(weak, storage).sum(axis=1) - before))
        low, high = np.where(shortfall > 0, middle, low), np.where(shortfall > 0, high, middle)
    with collectively(weak.mesh.comm):
        if not (abs(shortfall) <= _MISSED * (abs(amounts) + _MISSED * abs(before))).all():
            raise _cannot_store()
    return u.copy()


def _by_cell(weak: WeakForm, form: fem.Form) -> Array:
    """A linear form of integrals over cells, with a row for each owned cell."""
    owned = fem.assemble_vector(form).array[: weak.space.dofmap.index_map.size_local]
    return np.reshape(owned, (-1, weak.space.dofmap.dof_layout.num_dofs))


def _cannot_store() -> InputError:
    return InputError(
        "initial has a Point whose amount its cell cannot store: the capacity is 0 there, or no u "
        "gives that much storage. Move the Point, or spread the amount over a region.",
        subject="initial",
    )

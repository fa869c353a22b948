"""How fast absorbing boundaries and sinks remove any error."""

from contextlib import ExitStack

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.solvers.inverses.preconditioners import plain_lu, preconditioner
from dgfrac.solvers.options import Options
from dgfrac.space.assembly.operators import SAME_PATTERN
from dgfrac.space.assembly.semidiscrete import SemiDiscrete
from dgfrac.time.symbol import symbol_of

_MOST_UNKNOWNS = 2000  # On larger meshes the solve may cost more than the steps that it saves.
_UNDERSHOOT = 0.05  # of the barrier's height. Beyond this, the maximum principle is in doubt.
_SLIGHT = 0.01  # of the symbol: a lower rate may be rounding, and gains nothing


def slowest_decay(system: SemiDiscrete, end: float, options: Options) -> float:
    """A rate λ such that no error outlasts the solution of D e + λe = 0, or 0. Collective.

    By the maximum principle, no error outlasts one that starts as a constant, and sinks that rise
    with u only help. Over the run such an error falls to z, where σM(z − 1) + Az = 0 and σ is the
    symbol of D. A single mode with the rate λ would fall to σ/(σ + λ).
    """
    if not _has_a_barrier(system):
        return 0.0
    shift = symbol_of(system.formulation.derivative.terms_at(0.0), end)
    try:
        barrier = _barrier(system, shift, options)
    except np.linalg.LinAlgError:
        return 0.0
    barrier[np.isnan(barrier)] = np.inf
    extremes = np.array([barrier.max(initial=0.0), -barrier.min(initial=0.0)])
    height, depth = system.work.reduce(extremes, MPI.MAX).tolist()
    if not (0 < height < 1 - _SLIGHT and depth <= _UNDERSHOOT * height):
        return 0.0
    return float(shift * (1 / height - 1))


def _has_a_barrier(system: SemiDiscrete) -> bool:
    if system.work.global_size >= _MOST_UNKNOWNS or len(system.storages) > 1:
        return False
    derivative = system.formulation.derivative
    is_steady = system.proportional and system.residual.operator.steady and not derivative.varies
    if not (is_steady and derivative.highest_order <= 1 and system.formulation.absorbs):
        return False
    return not system.work.norm(system.algebraic)


def _barrier(system: SemiDiscrete, shift: float, options: Options) -> Array:
    work, mass, stiffness = system.work, system.storages[0].operator, system.residual.operator
    inertia = shift * (1 - system.constrained)
    rhs = inertia * mass.product(np.ones((1, work.size)))[0]
    if mass.dense is not None and stiffness.dense is not None:
        return np.linalg.solve((inertia * mass.dense + stiffness.dense).T, rhs)
    with ExitStack() as owner:
        matrix = system.new_matrix()
        owner.callback(matrix.destroy)
        matrix.axpy(1.0, mass.matrix, PETSc.Mat.Structure.SUBSET)
        work.scale_rows(matrix, inertia)
        matrix.axpy(1.0, stiffness.matrix, SAME_PATTERN)
        settings = plain_lu("nd", parallel=work.comm.size > 1)
        lu = preconditioner(system, matrix, settings, options, owner)
        return work.apply(lu.apply, rhs[None])[0]

"""Measuring how fast the equations amplify a small change of u."""

import numpy as np
from mpi4py import MPI

from dgfrac.arrays import Array
from dgfrac.space.assembly.semidiscrete import SemiDiscrete

_PROBE = 1e-4  # small enough to be linear, and large enough not to drown in rounding


class GrowthProbe:
    """The `GrowthRates` of a system, by differences. Collective."""

    def __init__(self, system: SemiDiscrete) -> None:
        self._system, self._work = system, system.work

    def along(self, t: float, value: Array, direction: Array) -> float:
        change = _PROBE * direction * (1 - self._system.constrained)
        gain, inertia = (self._work.dot(change, each) for each in self._probed(t, value, change))
        return gain / inertia if inertia else 0.0

    def in_cells(self, t: float, value: Array, size: float) -> float:
        system = self._system
        # In a linear problem errors grow no faster than the solution.
        if system.nonlinear is None or not size or not system.formulation.discontinuous:
            return 0.0
        change = np.full(len(value), _PROBE * size)
        nodes = system.formulation.space.dofmap.dof_layout.num_dofs * self._work.block_size
        gain, inertia, fixed = (
            each.reshape(-1, nodes).sum(axis=1)
            for each in (*self._probed(t, value, change), system.constrained)
        )
        free = (fixed == 0) & (inertia > 0)
        rate = np.fmax(gain[free] / inertia[free], 0.0).max(initial=0.0)
        return self._work.reduce(np.array([rate]), MPI.MAX).item()

    def _probed(self, t: float, value: Array, change: Array) -> tuple[Array, Array]:
        """What a small change of `value` adds to −R, and to the storage."""
        times, values = np.array([t, t]), np.array([value + change, value])
        moved, kept = self._system.residual(times, values)
        after, before = np.add.reduce(self._system.stored(times, values))
        return kept - moved, after - before

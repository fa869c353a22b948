"""Measuring how fast the equations amplify a small change of u."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from dgfrac.arrays import Array
from dgfrac.solvers.fields import Fields
from dgfrac.space.assembly.semidiscrete import SemiDiscrete

_PROBE = 1e-4  # small enough to be linear, and large enough not to drown in rounding


class GrowthProbe:
    """The `GrowthRates` of a system, by differences. Collective."""

    def __init__(self, system: SemiDiscrete) -> None:
        self._system, self._work = system, system.work
        self.linear = system.nonlinear is None
        self._fields = Fields(system).masks() * (1 - system.constrained)

    def along(self, t: float, value: Array, direction: Array, shifts: Sequence[float]) -> float:
        """The fastest growth among the combinations of the direction's fields.

        One Rayleigh quotient for all fields would take a field that feeds another for growth.
        """
        changes = _PROBE * direction * self._fields
        products = np.array(self._probed(t, value, changes, shifts)) @ changes.T
        gain, inertia = self._work.reduce(products, MPI.SUM)
        if not np.isfinite(products).all():
            return 0.0
        if len(gain) == 1:
            return gain.item() / inertia.item() if inertia.item() > 0 else 0.0
        moved = (gain.diagonal() != 0) | (inertia.diagonal() != 0)
        gain, inertia = gain[moved][:, moved], inertia[moved][:, moved]
        if len(gain) > 1 and (inertia.diagonal() > 0).all():
            return float(np.linalg.eigvals(gain / inertia.diagonal()).real.max())
        return float(gain.sum() / inertia.sum()) if inertia.sum() > 0 else 0.0

    def in_cells(self, t: float, value: Array, size: float, shifts: Sequence[float]) -> float:
        system = self._system
        if self.linear or not size or not system.formulation.discontinuous:
            return 0.0
        change = np.full((1, len(value)), _PROBE * size)
        nodes = system.formulation.space.dofmap.dof_layout.num_dofs * self._work.block_size
        gain, inertia, fixed = (
            each.reshape(-1, nodes).sum(axis=1)
            for each in (*self._probed(t, value, change, shifts), system.constrained)
        )
        free = (fixed == 0) & (inertia > 0)
        rate = np.fmax(gain[free] / inertia[free], 0.0).max(initial=0.0)
        return self._work.reduce(np.array([rate]), MPI.MAX).item()

    def _probed(
        self, t: float, value: Array, changes: Array, shifts: Sequence[float]
    ) -> tuple[Array, Array]:
        """What each small change of `value` adds to −R, and to Σⱼ shifts[j] · Sⱼ."""
        inertia = np.zeros(changes.shape)
        for shift, storage in zip(shifts, self._system.storages, strict=True):
            inertia += shift * storage.differences(t, value, changes)
        return -self._system.residual.differences(t, value, changes), inertia

"""Measuring the unknowns field by field, since fields may differ in size by any factor."""

import numpy as np
from mpi4py import MPI

from dgfrac.arrays import Array, Indices
from dgfrac.space.assembly.semidiscrete import SemiDiscrete
from dgfrac.space.assembly.workspace import owned_part


class Fields:
    """The fields among the owned unknowns. Collective."""

    def __init__(self, system: SemiDiscrete) -> None:
        self._work, formulation = system.work, system.formulation
        self._dofs = [
            _sliced(owned_part(each.dofs, formulation.space)) for each in formulation.whole.leaves()
        ]

    def __len__(self) -> int:
        return len(self._dofs)

    def sizes(self, *arrays: Array) -> Array:
        """[array, field]: the largest absolute entry over all ranks; infinity for a NaN."""
        sizes = np.array(
            [[abs(array[..., dofs]).max(initial=0.0) for dofs in self._dofs] for array in arrays]
        )
        sizes[np.isnan(sizes)] = np.inf
        return self._work.reduce(sizes, MPI.MAX)

    def totals(self, *arrays: Array) -> Array:
        """[array, field]: the sum of the entries over all ranks."""
        totals = np.array([[array[..., dofs].sum() for dofs in self._dofs] for array in arrays])
        return self._work.reduce(totals, MPI.SUM)

    def spread(self, values: Array) -> Array:
        """Give each unknown the value of its field."""
        spread = np.zeros(self._work.size)
        for dofs, value in zip(self._dofs, values, strict=True):
            spread[dofs] = value
        return spread


def largest_ratio(errors: Array, allowed: Array) -> float:
    """Over the fields. Where nothing is allowed, only an error of 0 is within it."""
    pairs = zip(errors.tolist(), allowed.tolist(), strict=True)
    return max(error / most if most else np.inf if error else 0.0 for error, most in pairs)


def _sliced(dofs: Indices | slice) -> Indices | slice:
    """Evenly spaced places as a slice, which indexes with no copy."""
    if isinstance(dofs, slice) or len(dofs) < 2:
        return dofs
    ordered = np.sort(dofs)
    stride = int(ordered[1] - ordered[0])
    return (
        slice(ordered[0], ordered[-1] + 1, stride) if (np.diff(ordered) == stride).all() else dofs
    )

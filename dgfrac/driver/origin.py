"""What the levels of one run share."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dgfrac.mesh.probes import Probes
from dgfrac.space.quantities import Quantities

_REMEMBERED_PROBES = 16


@dataclass
class Ledger:
    """What a run with a checkpoint has written to output files, so that they can be continued."""

    resumed_at: float | None = None
    written: dict[Path, tuple[float, int]] = field(default_factory=dict)
    """For each file, the time of its last entry and the number of entries."""
    unsynced: set[Path] = field(default_factory=set)
    """What has to reach the disk before the next checkpoint does."""


class Origin:
    """The integrals, probes and ledger of a run. It outlives the run's solvers."""

    def __init__(self, quantities: Quantities) -> None:
        self.quantities, weak = quantities, quantities.weak
        self.domain, self.mesh = weak.domain, weak.mesh
        self.space, self.degree = weak.space, weak.method.degree
        self.ledger: Ledger | None = None
        self._probes: dict[object, Probes] = {}

    def probes(self, points: ArrayLike) -> Probes:
        """Probes at the points, which are found only once if asked for again. Collective."""
        space, key = self.space, _key(points)
        known, comm = key is not None and key in self._probes, space.mesh.comm
        if comm.size > 1:  # If the ranks ask for different points, Probes has to refuse them.
            places = comm.allgather(list(self._probes).index(key) if known else None)
            known = known and len(set(places)) == 1
        probes = self._probes.pop(key) if known else Probes(space, points)
        self._probes[key] = probes
        if len(self._probes) > _REMEMBERED_PROBES:
            del self._probes[next(iter(self._probes))]
        return probes


def _key(points: ArrayLike) -> object:
    try:
        array = np.asarray(points)
    except ValueError:
        return None
    return None if array.dtype.hasobject else (array.dtype, array.shape, array.tobytes())

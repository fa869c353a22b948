"""What drives a linear problem: all but its matrices and its derivatives."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dgfrac.arrays import Array
from dgfrac.reduction.moving_load import MovingLoad
from dgfrac.space.assembly.operators import Load
from dgfrac.space.assembly.semidiscrete import SemiDiscrete


class Drive(NamedTuple):
    """One independent cause of change: Σⱼ Dⱼ Mⱼ u + A u + load = 0, from u = `start`."""

    start: Array
    load: Array
    share: float | None = None
    """For a shape of a moving load, its length over that of the main shape."""


class Data(NamedTuple):
    """The data of Σⱼ Dⱼ (Mⱼ u + sⱼ(t)) + A u + b(t) = 0, on the owned unknowns.

    Attributes:
        initial: u(0).
        initial_rate: u′(0), or None.
        loads: b, and then each sⱼ. Each is a sum of fixed vectors times functions of t.
        may_grow: Whether an unstable mode has to be found, however little of it the data holds.
    """

    initial: Array
    initial_rate: Array | None
    loads: Sequence[Load | MovingLoad]
    may_grow: bool

    def drives(self, system: SemiDiscrete) -> list[Drive]:
        """u(0) with the steady loads, and each other vector alone. None is zero. Collective."""
        (load, *storage_loads), work = self.loads, system.work
        steady = np.array(load.steady, dtype=bool)
        stored = [vector for each in storage_loads for vector in each.vectors]
        if self.initial_rate is not None:
            rate = self.initial_rate[None]
            stored += [work.apply(each.matrix.mult, rate)[0] for each in system.storages]
        shares: list[float | None] = load.shares.tolist() if isinstance(load, MovingLoad) else []
        varying, zero = load.vectors[~steady], np.zeros(work.size)
        shares = [None] * (len(varying) - len(shares)) + shares
        drives = [Drive(self.initial, load.factors(0.0)[steady] @ load.vectors[steady])]
        drives += [Drive(zero, *each) for each in zip(varying, shares, strict=True)]
        drives += [Drive(zero, each * (1 - system.constrained)) for each in stored]
        if self.may_grow:
            drives.append(Drive(np.ones(work.size), zero))
        return [drive for drive in drives if work.norm(drive.start) or work.norm(drive.load)]

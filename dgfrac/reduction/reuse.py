"""Keeping the last reduced run's matrices, solvers and basis for the next, as a sweep needs."""

import atexit
from functools import cached_property

from mpi4py import MPI

from dgfrac.reduction import costs
from dgfrac.reduction.data import Data
from dgfrac.reduction.subspace import Subspace
from dgfrac.solvers.options import Options
from dgfrac.space.assembly.semidiscrete import SemiDiscrete
from dgfrac.space.assembly.workspace import Workspace
from dgfrac.space.formulations.base import Formulation

_MOST_UNKNOWNS = 300_000  # on each rank: their solvers take about 0.7 GB

# One for runs on one rank, and one for runs on all, since ranks have to free it together.
_kept: dict[bool, Subspace] = {}


@atexit.register
def forget() -> None:
    """Free what is kept. Collective."""
    while _kept:
        _kept.popitem()[1].basis.system.work.close()


class Reuse:
    """Owns a run's PETSc objects, and takes over the kept ones where they fit. Collective.

    What is kept is never stale: matrices are shared only if all that they are assembled from is the
    same, and each run checks the basis against its own equations.

    Args:
        allowed: False if the matrices may be changed during the run.
    """

    def __init__(self, formulation: Formulation, options: Options, *, allowed: bool) -> None:
        self._formulation, self.options = formulation, options
        self.work = work = Workspace(formulation.space)
        work.callback(options.close)
        self._parallel = work.comm.size > 1
        whole = not self._parallel or work.comm.Compare(MPI.COMM_WORLD) != MPI.UNEQUAL
        large = work.global_size >= costs.FEWEST_UNKNOWNS
        self._earlier = _kept.pop(self._parallel, None) if whole and large else None
        self._may_keep = allowed and whole and work.global_size <= _MOST_UNKNOWNS * work.comm.size
        self._subspace: Subspace | None = None
        if (earlier := self._earlier) is not None:
            same_mesh = earlier.basis.system.work.space.mesh is work.space.mesh
            if not (self._may_keep and same_mesh and earlier.options.linear == options.linear):
                self._close_earlier()

    @cached_property
    def system(self) -> SemiDiscrete:
        earlier = None if self._earlier is None else self._earlier.basis.system
        system = SemiDiscrete(self._formulation, self.work, earlier)
        if not system.shares_matrices:
            self._close_earlier()
        return system

    @property
    def options_in_use(self) -> Options:
        """Those that the solvers of the last step have read."""
        return self.options if self._subspace is None else self._subspace.options

    def subspace(self, data: Data) -> Subspace:
        """The kept one, or a new one."""
        if self._may_keep:
            _ = self.system.digest  # now, before the user can change a constant
        self._subspace = self._earlier or Subspace(self.system, self.options)
        self._subspace.turn_to(data)
        return self._subspace

    def give_up_subspace(self) -> None:
        """Make room for full steps."""
        if self._subspace is not None:
            self._subspace.clear()
            self._subspace.poles.release()
        self._subspace, self._may_keep = None, False

    def close(self, *, keep: bool) -> None:
        """End the run. With `keep`, its subspace may stay for the next."""
        subspace = self._subspace or self._earlier
        if not (keep and self._may_keep and subspace and not self.system.revision):
            self.work.close()
            self._close_earlier()
            return
        if subspace is self._earlier:
            self.work.close()
        if (other := _kept.get(self._parallel)) is not None:  # of a run inside this one
            other.basis.system.work.close()
        _kept[self._parallel] = subspace

    def _close_earlier(self) -> None:
        if self._earlier is not None:
            self._earlier.basis.system.work.close()
        self._earlier = None

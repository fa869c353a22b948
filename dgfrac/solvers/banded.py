"""Factorising all stages at every step, which on an interval costs less than iterating."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.errors import StepFailure
from dgfrac.solvers.options import Options, lu_options
from dgfrac.solvers.stage_solver import Linearization
from dgfrac.solvers.stats import Stats
from dgfrac.space.assembly.semidiscrete import SemiDiscrete
from dgfrac.space.assembly.workspace import call_on_arrays

_SAME_STEP = 1e-12  # uniform steps differ by about this much through rounding


class Banded(Linearization):
    """K as one matrix, with the stages one after the other on each rank."""

    def __init__(self, system: SemiDiscrete, stages: int, options: Options, stats: Stats) -> None:
        super().__init__(system, stages, stats)
        work = self._work
        starts, columns, self._mass = system.padded_mass().getValuesCSR()
        first = system.mass.getOwnershipRange()[0]
        rows = first + np.repeat(np.arange(work.size), np.diff(starts))
        self._entries = np.empty((stages, stages, len(columns)))
        self._diagonal = self._entries.reshape(stages**2, -1)[:: stages + 1]
        self._matrix = work.own(PETSc.Mat().create(work.comm))
        self._matrix.setSizes([self._in.getSizes()] * 2)
        self._matrix.setType("aij")
        indices = np.broadcast_arrays(self._spread(rows)[:, None], self._spread(columns)[None])
        self._matrix.setPreallocationCOO(*(np.array(i, PETSc.IntType).ravel() for i in indices))

        self._ksp = work.own(PETSc.KSP().create(work.comm))
        settings = {"ksp_type": "preonly"} | lu_options("rcm", parallel=work.comm.size > 1)
        self._ksp.setOptionsPrefix(options.register(settings))
        self._ksp.setOperators(self._matrix)
        self._ksp.setFromOptions()
        self._revision, self._shift = -1, np.nan

    def update(self, coupling: Array, times: Array, values: Array | None = None) -> None:
        super().update(coupling, times, values)
        system, shift = self._system, coupling.item(0)
        if not system.steady:
            self._stiffness = np.array([j.getValuesCSR()[2] for j in self._jacobians])
        elif self._revision != system.revision:
            self._stiffness, self._revision = self._jacobians[0].getValuesCSR()[2], system.revision
        elif abs(shift - self._shift) <= _SAME_STEP * shift:
            return
        self._shift = shift
        np.multiply(coupling[:, :, None], self._mass, out=self._entries)
        self._diagonal += self._stiffness
        self._matrix.setValuesCOO(self._entries.ravel())
        self._stats.factorizations += 1

    def solve(self, rhs: Array, scale: Array, guess: Callable[[], Array] | None = None) -> Array:
        return self.solve_roughly(rhs)

    def solve_roughly(self, rhs: Array) -> Array:
        solution = np.empty(rhs.shape)
        call_on_arrays(self._ksp.solve, self._in, rhs, self._out, solution)
        self._stats.linear_iterations += 1
        if self._ksp.getConvergedReason() < 0:
            raise StepFailure("its matrix is singular or not finite")
        return solution

    def start_over(self) -> None:
        self._shift = np.nan
        # On several ranks a failure would otherwise outlast the next factorisation.
        self._ksp.getPC().setFailedReason(PETSc.PC.FailedReason.NOERROR)

    def _spread(self, unknowns: Array) -> Array:
        """For each stage, the place in K of these global unknowns."""
        ranges = self._system.mass.getOwnershipRanges()
        owners = ranges.searchsorted(unknowns, side="right") - 1
        offsets = np.outer(np.arange(self._stages), np.diff(ranges)[owners])
        return offsets + unknowns + (self._stages - 1) * ranges[owners]

"""Factorising all stages at every step, which on an interval costs less than iterating."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.errors import StepFailure
from dgfrac.solvers.options import Options, lu_options
from dgfrac.solvers.stage_operator import StageOperator
from dgfrac.solvers.stage_solver import StageSolver
from dgfrac.solvers.stats import Stats
from dgfrac.space.assembly.workspace import call_on_arrays

_SAME_STEP = 1e-12  # uniform steps differ by about this much through rounding


class Banded(StageSolver):
    """K as one matrix, with the stages one after the other on each rank."""

    def __init__(self, operator: StageOperator, options: Options, stats: Stats) -> None:
        super().__init__(operator, stats)
        work, stages, pattern = self._work, self._stages, operator.jacobians[0]
        starts, columns, _ = pattern.getValuesCSR()
        rows = pattern.getOwnershipRange()[0] + np.repeat(np.arange(work.size), np.diff(starts))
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
        self._couplings = operator.couplings

    def follow(self) -> None:
        operator = self._operator
        shift = operator.couplings[0].item(0)
        if self._revision != operator.revision:
            self._read_matrices()
        elif abs(shift - self._shift) <= _SAME_STEP * shift and self._same_couplings():
            return
        self._shift, self._couplings = shift, operator.couplings
        np.multiply(operator.couplings[0][:, :, None], self._masses[0], out=self._entries)
        for coupling, mass in zip(operator.couplings[1:], self._masses[1:], strict=True):
            self._entries += coupling[:, :, None] * mass
        self._diagonal += self._stiffness
        self._matrix.setValuesCOO(self._entries.ravel())
        self._stats.factorizations += 1

    def solve(self, rhs: Array, scale: Array, guess: Callable[[], Array] | None = None) -> Array:
        return self.solve_roughly(rhs)

    def solve_roughly(self, rhs: Array, reduction: float = 0.1) -> Array:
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

    def _same_couplings(self) -> bool:
        pairs = zip(self._operator.couplings[1:], self._couplings[1:], strict=True)
        return all(np.allclose(new, old, _SAME_STEP, 0) for new, old in pairs)

    def _read_matrices(self) -> None:
        """Take the entries of the operator's matrices: one row for each stage, or one for all."""
        operator, system = self._operator, self._operator.system
        jacobians = operator.jacobians[:1] if system.residual.steady else operator.jacobians
        self._stiffness = np.array([jacobian.getValuesCSR()[2] for jacobian in jacobians])
        self._masses = []
        for term, storage in enumerate(system.storages):
            stages = range(1 if storage.steady else self._stages)
            masses = [operator.padded_mass(term, stage).getValuesCSR()[2] for stage in stages]
            self._masses.append(np.array(masses))
        self._revision = operator.revision

    def _spread(self, unknowns: Array) -> Array:
        """For each stage, the place in K of these global unknowns."""
        ranges = self._operator.jacobians[0].getOwnershipRanges()
        owners = ranges.searchsorted(unknowns, side="right") - 1
        offsets = np.outer(np.arange(self._stages), np.diff(ranges)[owners])
        return offsets + unknowns + (self._stages - 1) * ranges[owners]

"""PETSc operators whose action is a function of NumPy arrays with one row for each stage."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.space.assembly.workspace import Workspace

type Action = Callable[[Array], Array]


class Shells:
    """Makes such operators, and keeps what their actions raise until PETSc has returned.

    An exception that passed through PETSc would lose its type and leave vectors locked. NaN stops
    a solver cleanly.
    """

    def __init__(self, work: Workspace, stages: int) -> None:
        self._work, self._stages = work, stages
        self._error: BaseException | None = None

    def matrix(self, action: Action) -> PETSc.Mat:
        work = self._work
        sizes = (self._stages * work.size, self._stages * work.global_size)
        shell = _Shell(self, action)
        matrix = work.own(PETSc.Mat().createPython((sizes, sizes), shell, comm=work.comm))
        matrix.setUp()
        return matrix

    def precondition(self, ksp: PETSc.KSP, action: Action) -> None:
        work = self._work
        ksp.setPC(work.own(PETSc.PC().createPython(_Shell(self, action), comm=work.comm)))

    def call(self, action: Action, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = action(x), or NaN once anything has been raised."""
        if self._error is None:
            try:
                # A copy, because PETSc will not place an array that is read-only.
                rows = x.array_r.reshape(self._stages, self._work.size).copy()
                y.array_w[:] = action(rows).ravel()
                return
            except BaseException as error:
                self._error = error
        y.array_w[:] = np.nan

    def raise_kept(self) -> None:
        if self._error is not None:
            try:
                raise self._error
            finally:
                self._error = None


class _Shell:
    def __init__(self, shells: Shells, action: Action) -> None:
        self._shells, self._action = shells, action

    def apply(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._shells.call(self._action, x, y)

    mult = apply

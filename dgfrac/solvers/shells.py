"""PETSc operators whose action is a function of NumPy arrays with one row for each stage."""

from collections.abc import Callable

from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.space.assembly.workspace import Workspace


class _Shell:
    def __init__(self, action: Callable[[Array], Array], shape: tuple[int, int]) -> None:
        self._action, self._shape = action, shape

    def apply(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        # A copy, because PETSc will not place an array that is read-only.
        y.array_w[:] = self._action(x.array_r.reshape(self._shape).copy()).ravel()

    mult = apply


def shell_matrix(action: Callable[[Array], Array], work: Workspace, stages: int) -> PETSc.Mat:
    sizes = (stages * work.size, stages * work.global_size)
    shell = _Shell(action, (stages, work.size))
    matrix = work.own(PETSc.Mat().createPython((sizes, sizes), shell, comm=work.comm))
    matrix.setUp()
    return matrix


def precondition_with(
    ksp: PETSc.KSP, action: Callable[[Array], Array], work: Workspace, stages: int
) -> None:
    shell = _Shell(action, (stages, work.size))
    ksp.setPC(work.own(PETSc.PC().createPython(shell, comm=work.comm)))

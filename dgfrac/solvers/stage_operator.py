"""The equations of a step's stages, and their derivative K."""

import math
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc
from scipy.linalg import lapack

from dgfrac.arrays import Array
from dgfrac.space.assembly.semidiscrete import SemiDiscrete
from dgfrac.space.assembly.split_form import SplitForm
from dgfrac.time.step import Equations

_SAME_SHAPE = 1e-12  # Couplings that differ by less, once scaled, are multiples of each other.


class StageOperator:
    """K = Σⱼ Wⱼ ⊗ Mⱼ + diag(J_1 … J_s). Collective.

    Wⱼ couples the s stages. Mⱼ is the derivative of Sⱼ, without the constrained rows, and J_i
    that of R at stage i. Where Mⱼ varies, column k of Wⱼ meets the one of stage k.

    Attributes:
        couplings: The Wⱼ.
        shifts: For each Wⱼ, the geometric mean of its eigenvalues.
        masses: [term][stage].
        jacobians: [stage].
        middle: The stage whose matrices stand for those of all.
        revision: Counts the changes of these matrices.
    """

    def __init__(self, system: SemiDiscrete, stages: int) -> None:
        self.system, self.work, self.stages = system, system.work, stages
        self.couplings: Sequence[Array] = []
        self.shifts: list[float] = []
        self.middle = stages // 2
        self._jacobians = _AtStages(system, system.residual, system.residual.matrix, stages)
        self._masses = [
            _AtStages(system, storage, self._without_constrained(storage), stages)
            for storage in system.storages
        ]
        self.jacobians = self._jacobians.matrices
        self.masses = [each.matrices for each in self._masses]
        self.steady, self.revision = system.steady, 0
        self._system_revision, self._is_frozen = system.revision, False
        self._padded: dict[int, PETSc.Mat] = {}

    @property
    def uniform(self) -> bool:
        """Whether all stages have the same matrices."""
        return self.stages == 1 or self.steady or self._is_frozen

    @property
    def couplings_alike(self) -> bool:
        """Whether the Wⱼ are multiples of each other."""
        if len(self.couplings) == 1:
            return True
        first, *others = (w / shift for w, shift in zip(self.couplings, self.shifts, strict=True))
        return all(abs(other - first).max() <= _SAME_SHAPE for other in others)

    def defect(self, equations: Equations, increments: Array) -> Array:
        """The left side of the equations."""
        system = self.system
        return self._defect(
            equations.rates(system.gains(equations, increments)),
            system.residual(equations.times, equations.start + increments),
        )

    def defect_at_start(self, equations: Equations) -> Array:
        """As `defect`, for increments of zero."""
        if not self.system.proportional:
            return self.defect(equations, np.zeros(equations.memory.shape))
        residuals = self.system.residual.at_one_value(equations.times, equations.start)
        return self._defect(equations.memory, residuals)

    def couple(self, couplings: Sequence[Array]) -> None:
        """Take new Wⱼ, and follow any change of the user's constants and functions."""
        self.couplings, self.shifts = couplings, [_shift(coupling) for coupling in couplings]
        if self._system_revision != self.system.revision:
            self._system_revision, self.revision = self.system.revision, self.revision + 1
            self._refresh_steady_masses()

    def update(
        self,
        equations: Equations,
        increments: Array | None = None,
        *,
        frozen: bool = False,
        lift: Array | float = 0.0,
    ) -> None:
        """Move K to a new step or, in a nonlinear problem, to new increments.

        With `frozen`, the matrices of the middle stage serve all stages. J is taken at values
        that are higher by `lift`.
        """
        self.couple(equations.couplings)
        if self.steady:
            return
        self.revision, self._is_frozen = self.revision + 1, frozen
        if increments is None:
            increments = np.zeros(equations.memory.shape)
        self._jacobians.fill(equations.times, equations.start + lift + increments, frozen=frozen)
        if self.system.proportional:
            return
        values = equations.start + equations.reach * increments
        for masses in self._masses:
            for matrix in masses.fill(equations.storage_times, values, frozen=frozen):
                self._clear_constrained(matrix)

    def multiply(self, increments: Array) -> Array:
        product = self._apply(self.jacobians, increments)
        for coupling, masses in zip(self.couplings, self.masses, strict=True):
            product += np.dot(coupling, self._apply(masses, increments))
        return product

    def padded_masses(self, term: int) -> list[PETSc.Mat]:
        """The masses of a term, with the pattern of the Jacobians."""
        if not self.system.storages[term].steady:
            return self.masses[term]
        if term not in self._padded:
            self._padded[term] = self.system.new_matrix()
            self._pad(term)
        return [self._padded[term]] * self.stages

    def _defect(self, rates: Array, residuals: Array) -> Array:
        residuals += rates if self.system.free is None else rates * self.system.free
        return residuals

    def _apply(self, matrices: list[PETSc.Mat], rows: Array) -> Array:
        if matrices[0] is matrices[-1]:
            return self.work.apply(matrices[0].mult, rows)
        return np.vstack([self.work.apply(m.mult, rows[i : i + 1]) for i, m in enumerate(matrices)])

    def _without_constrained(self, storage: SplitForm) -> PETSc.Mat:
        if not storage.steady or self.system.free is None:
            return storage.matrix
        matrix = self.work.own(storage.matrix.copy())
        self._clear_constrained(matrix)
        return matrix

    def _clear_constrained(self, matrix: PETSc.Mat) -> None:
        if self.system.free is not None:
            self.work.scale_rows(matrix, self.system.free)

    def _refresh_steady_masses(self) -> None:
        for storage, (mass, *_) in zip(self.system.storages, self.masses, strict=True):
            if storage.steady and mass is not storage.matrix:
                storage.matrix.copy(mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                self._clear_constrained(mass)
        for term in self._padded:
            self._pad(term)

    def _pad(self, term: int) -> None:
        self._padded[term].zeroEntries()
        subset = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        self._padded[term].axpy(1.0, self.masses[term][0], subset)


def _shift(coupling: Array) -> float:
    """The geometric mean of the eigenvalues, which is that of the pivots of an LU."""
    if len(coupling) == 1:
        return float(coupling.item())
    pivots = lapack.dgetrf(coupling)[0].diagonal().tolist()
    return float(math.prod([abs(pivot) ** (1 / len(pivots)) for pivot in pivots]))


class _AtStages:
    """The derivative of one form at each stage. Stages that share a matrix hold the same object."""

    def __init__(
        self, system: SemiDiscrete, form: SplitForm, steady: PETSc.Mat, stages: int
    ) -> None:
        self._system, self._form = system, form
        self._made = [steady if form.steady else system.new_matrix()]
        self.matrices = self._made * stages

    def fill(self, times: Array, values: Array, *, frozen: bool) -> list[PETSc.Mat]:
        """Move to these times and values, and return the matrices that have changed."""
        if self._form.steady:
            return []
        count = len(self.matrices)
        stages = [count // 2] if frozen else range(count)
        while len(self._made) < len(stages):
            self._made.append(self._system.new_matrix())
        filled = self._made[: len(stages)]
        for matrix, stage in zip(filled, stages, strict=True):
            self._form.fill_jacobian(matrix, times.item(stage), values[stage])
        self.matrices[:] = filled * count if frozen else filled
        return filled

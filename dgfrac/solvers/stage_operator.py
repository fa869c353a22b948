"""The equations of a step's stages, and their derivative K."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.space.assembly.semidiscrete import SemiDiscrete
from dgfrac.space.assembly.split_form import SplitForm
from dgfrac.time.step import Equations


class StageOperator:
    """K = Σⱼ Wⱼ ⊗ Mⱼ + diag(J_1 … J_s). Collective.

    Wⱼ couples the s stages. Mⱼ is the derivative of Sⱼ, without the constrained rows, and J_i
    that of R at stage i. Where Mⱼ varies, column k of Wⱼ meets the one of stage k.

    Attributes:
        couplings: The Wⱼ.
        masses: [term][stage].
        jacobians: [stage].
        revision: Counts the changes of these matrices.
    """

    def __init__(self, system: SemiDiscrete, stages: int) -> None:
        self.system, self.work, self.stages = system, system.work, stages
        self.couplings = [np.full((stages, stages), np.nan) for _ in system.storages]
        self.jacobians = self._matrices(system.residual, system.residual.matrix)
        self.masses = [
            self._matrices(storage, self._without_constrained(storage))
            for storage in system.storages
        ]
        self.steady, self.revision = system.steady, 0
        self._system_revision = system.revision
        self._padded: dict[int, PETSc.Mat] = {}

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
        values = equations.start[None].repeat(self.stages, axis=0)
        return self._defect(equations.memory, self.system.residual(equations.times, values))

    def couple(self, couplings: Sequence[Array]) -> None:
        """Take new Wⱼ, and follow any change of the user's constants and functions."""
        self.couplings = list(couplings)
        if self._system_revision != self.system.revision:
            self._system_revision, self.revision = self.system.revision, self.revision + 1
            self._refresh_steady_masses()

    def update(self, equations: Equations, increments: Array | None = None) -> None:
        """Move K to a new step or, in a nonlinear problem, to new increments."""
        system = self.system
        self.couple(equations.couplings)
        if self.steady:
            return
        self.revision += 1
        if increments is None:
            increments = np.zeros(equations.memory.shape)
        if not system.residual.steady:
            for matrix, t, increment in zip(
                self.jacobians, equations.times.tolist(), increments, strict=True
            ):
                system.residual.fill_jacobian(matrix, t, equations.start + increment)
        values = equations.start + equations.reach * increments
        for storage, masses in zip(system.storages, self.masses, strict=True):
            if not storage.steady:
                for matrix, t, value in zip(masses, equations.storage_times, values, strict=True):
                    storage.fill_jacobian(matrix, t, value)
                    self._clear_constrained(matrix)

    def multiply(self, increments: Array) -> Array:
        product = self._apply(self.jacobians, increments)
        for coupling, masses in zip(self.couplings, self.masses, strict=True):
            product += np.dot(coupling, self._apply(masses, increments))
        return product

    def padded_mass(self, term: int, stage: int) -> PETSc.Mat:
        """A mass with the pattern of the Jacobians."""
        if not self.system.storages[term].steady:
            return self.masses[term][stage]
        if term not in self._padded:
            self._padded[term] = self.system.new_matrix()
            self._pad(term)
        return self._padded[term]

    def _defect(self, rates: Array, residuals: Array) -> Array:
        residuals += rates if self.system.free is None else rates * self.system.free
        return residuals

    def _apply(self, matrices: list[PETSc.Mat], rows: Array) -> Array:
        if matrices[0] is matrices[-1]:
            return self.work.apply(matrices[0].mult, rows)
        return np.vstack([self.work.apply(m.mult, rows[i : i + 1]) for i, m in enumerate(matrices)])

    def _matrices(self, form: SplitForm, steady: PETSc.Mat) -> list[PETSc.Mat]:
        return [steady if form.steady else self.system.new_matrix() for _ in range(self.stages)]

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

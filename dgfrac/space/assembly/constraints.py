"""Strong boundary values: rows that say C u + load(t) = 0 in place of the equation."""

from abc import ABC, abstractmethod

import numpy as np
import ufl
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.space.assembly.compiling import compiled
from dgfrac.space.assembly.operators import Clock, LoadPart, SeparatedForm, separated
from dgfrac.space.assembly.workspace import Workspace
from dgfrac.symbolic.separation import Key, Role


class Constraints(ABC):
    """C has a unit diagonal, so that these rows have the units of u.

    Attributes:
        rows: 1 for each owned unknown that is constrained, and 0 for the others.
    """

    rows: Array

    @abstractmethod
    def fill(self, matrix: PETSc.Mat) -> LoadPart:
        """Overwrite a matrix that has the operator's pattern with C, and return the load."""


class FacetConstraints(Constraints):
    """(u − g, w) = 0 on facets of a DG space, from the parts of that form."""

    def __init__(
        self, rows: Array, parts: dict[Key, ufl.Form], clock: Clock, work: Workspace
    ) -> None:
        self.rows, self._work = rows, work
        self._mass = compiled(parts[Key(Role.LINEAR, 1)])
        self._load: SeparatedForm = separated(parts, Role.LOAD, clock, work)

    def fill(self, matrix: PETSc.Mat) -> LoadPart:
        work = self._work
        work.assemble_matrix(matrix, self._mass)
        weights = self.rows / np.where(self.rows, work.diagonal(matrix), 1.0)
        work.scale_rows(matrix, weights)
        return LoadPart(self._load, weights)

"""Strong boundary values: rows that say C u + load(t) = 0 in place of the equation."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.space.assembly.operators import LoadPart
from dgfrac.space.assembly.split_form import CompiledParts
from dgfrac.space.assembly.varying import Variables
from dgfrac.space.assembly.workspace import Workspace
from dgfrac.symbolic.outlines import Integrals


class Constraints(ABC):
    """C has a unit diagonal, so that these rows have the units of u.

    Attributes:
        rows: 1 for each owned unknown that is constrained, and 0 for the others.
        forms: Those that C is assembled from.
    """

    rows: Array
    forms: Sequence[fem.Form] = ()

    @abstractmethod
    def fill(self, matrix: PETSc.Mat) -> LoadPart:
        """Overwrite a matrix that has the operator's pattern with C, and return the load."""


class FacetConstraints(Constraints):
    """(u − g, w) = 0 on facets of a DG space, from that form."""

    def __init__(self, rows: Array, form: Integrals, variables: Variables, work: Workspace) -> None:
        self.rows, self._work = rows, work
        parts = CompiledParts(form, variables, work)
        self.forms, self._load = parts.bilinear_forms, parts.load

    def fill(self, matrix: PETSc.Mat) -> LoadPart:
        work = self._work
        work.assemble_matrix(matrix, self.forms[0])
        weights = self.rows / np.where(self.rows, work.diagonal(matrix), 1.0)
        work.scale_rows(matrix, weights)
        return LoadPart(self._load, weights)

"""Which entries the matrices keep. DOLFINx would give every field an entry for every other."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import cpp, fem
from mpi4py import MPI
from petsc4py import PETSc
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from dgfrac.arrays import Array, Indices
from dgfrac.space.assembly.workspace import Workspace

type Keep = Callable[[Indices, Indices, Array], Array]
"""Says which entries stay, from their global rows and columns and their values."""


def joint_pattern(forms: Sequence[fem.Form], work: Workspace) -> PETSc.Mat:
    """A matrix with an entry on the diagonal, and wherever one of the forms has one."""
    sparsity = fem.create_sparsity_pattern(forms[0])
    for form in forms[1:]:
        fem.build_sparsity_pattern(sparsity, form)
    nodes = work.space.dofmap.index_map
    sparsity.insert_diagonal(np.arange(nodes.size_local, dtype=np.int32))
    sparsity.finalize()
    matrix = work.own(cpp.la.petsc.create_matrix(work.comm, sparsity, None))
    # PETSc keeps only the entries that are set. Each rank sets those between its own nodes and
    # its ghosts, and a negative column leaves an entry to the rank that asked for it.
    columns, starts = sparsity.graph
    columns = np.where(columns < nodes.size_local + nodes.num_ghosts, columns, -1)
    zeros = np.zeros(len(columns) * work.block_size**2)
    matrix.setValuesBlockedLocalCSR(starts.astype(PETSc.IntType), columns, zeros)
    matrix.assemble()
    return matrix


def pruned(matrix: PETSc.Mat, keep: Keep) -> PETSc.Mat:
    """Replace a matrix by one with fewer entries, which ignores what is assembled elsewhere."""
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(*matrix.getOwnershipRange(), dtype=starts.dtype), np.diff(starts))
    kept = np.flatnonzero(keep(rows, columns, values))
    entries = kept.searchsorted(starts).astype(starts.dtype), columns[kept], values[kept]
    result = PETSc.Mat().createAIJ(
        matrix.getSizes(), matrix.getBlockSizes(), csr=entries, comm=matrix.comm
    )
    result.setLGMap(*matrix.getLGMap())
    result.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, False)
    matrix.destroy()
    return result


def non_zero(rows: Indices, columns: Indices, values: Array) -> Array:
    return values != 0


def within_cell_or_field(work: Workspace, in_cell: int) -> Keep:
    def keep(rows: Indices, columns: Indices, values: Array) -> Array:
        same_field = (rows - columns) % work.block_size == 0
        return same_field | (rows // in_cell == columns // in_cell)

    return keep


def cell_size(work: Workspace) -> int | None:
    """The unknowns in a cell, if those of each cell are numbered in one run. Collective."""
    dofs = work.space.dofmap.list
    nodes = dofs.shape[1]
    in_runs = (dofs // nodes == dofs[:, :1] // nodes).all()
    everywhere = work.reduce(np.array([float(in_runs)]), MPI.MIN).item()
    return int(nodes * work.block_size) if everywhere else None


def fields_meet_on_facets(form: ufl.Form, u: fem.Function) -> bool:
    """Whether an integral over interior facets may hold two entries of u or the test function."""
    for integral in form.integrals_by_type("interior_facet"):
        entries = set()
        for node in unique_pre_traversal(integral.integrand()):
            if any(each is u or isinstance(each, classes.Argument) for each in node.ufl_operands):
                index = node.ufl_operands[-1][0] if isinstance(node, classes.Indexed) else None
                if not isinstance(index, classes.FixedIndex):
                    return True
                entries.add(int(index))
        if len(entries) > 1:
            return True
    return False

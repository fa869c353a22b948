"""What a DOLFINx mesh must be for interior penalty forms to be right on it."""

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dgfrac.arrays import Array
from dgfrac.errors import InputError
from dgfrac.mesh.grids import GridMesh
from dgfrac.mesh.resources import attach, require_communicators, require_real_scalars
from dgfrac.parallel import on_any_rank

CELL_SHAPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def require_one_known_shape(shapes: list[str]) -> None:
    """Refuse a mixture of cell shapes, and shapes whose facets differ from one another."""
    if len(shapes) > 1:
        raise InputError(
            f"The mesh has mixed cell shapes ({' and '.join(shapes)}), which dgfrac does not "
            "solve on. Mesh it again with one shape."
        )
    if shapes[0] not in CELL_SHAPES:
        raise InputError(
            f"The mesh has {shapes[0]} cells, which dgfrac does not solve on. "
            f"Mesh it again with one of: {', '.join(CELL_SHAPES)}."
        )


def require_supported(mesh: Mesh) -> None:
    """Refuse by name the kinds of mesh that dgfrac cannot solve on. Collective."""
    attach(mesh)
    require_real_scalars()
    if not isinstance(mesh, GridMesh):  # Making that has checked them.
        require_communicators(mesh.comm)
    require_one_known_shape([shape.name for shape in mesh.topology.entity_types[-1]])
    if mesh.geometry.x.dtype != np.float64:
        raise InputError(
            f"The mesh has {mesh.geometry.x.dtype} coordinates. Create it with dtype=numpy.float64."
        )
    dim = mesh.topology.dim
    if mesh.geometry.dim != dim:
        raise InputError(
            f"The mesh is a manifold: {dim}D cells in {mesh.geometry.dim}D space. "
            f"If it is flat, create it with only {dim} coordinate(s) for each node."
        )
    if mesh.topology.index_map(dim).size_global == 0:
        raise InputError("The mesh has no cells.")


def exterior_facet_mask(mesh: Mesh) -> NDArray[np.bool_]:
    """Say which owned facets lie on the boundary, and refuse a mesh that lacks ghost cells.

    The cells at each facet are counted over all ranks, since in 1D DOLFINx cannot tell a cut
    between ranks from the boundary.
    """
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    facet_map = topology.index_map(dim - 1)
    seen = np.diff(topology.connectivity(dim - 1, dim).offsets)
    facets_of_cells = topology.connectivity(dim, dim - 1)
    end_of_owned = facets_of_cells.offsets[topology.index_map(dim).size_local]
    owned = np.bincount(facets_of_cells.array[:end_of_owned], minlength=len(seen))
    total = sum_over_ranks(mesh, facet_map, owned)
    if on_any_rank(mesh.comm, np.any((owned > 0) & (seen < total))):
        raise InputError(
            f"The mesh has no ghost cells, so its {mesh.comm.size} ranks would be solved as "
            "separate pieces. Create it with ghost_mode=GhostMode.shared_facet or with "
            "partitioner=create_cell_partitioner(GhostMode.shared_facet, 2), or use "
            "dgfrac.read_mesh."
        )
    return total[: facet_map.size_local] == 1


def sum_over_ranks(mesh: Mesh, index_map: IndexMap, values: NDArray[np.generic]) -> Array:
    """Add up, for each local entity, the values of all ranks that hold it."""
    if mesh.comm.size == 1:
        return values.astype(np.float64)
    vector = la.vector(index_map)
    vector.array[:] = values
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.copy()

"""Domains from mesh files."""

import os
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from dolfinx.mesh import Mesh, MeshTags, meshtags
from mpi4py import MPI

from dgfrac.errors import InputError, InputWarning, about, warn
from dgfrac.files.text import FilePath, read_bytes
from dgfrac.mesh.domain import Domain
from dgfrac.mesh.grids import ghosted_mesh
from dgfrac.mesh.readers.gmsh import read_gmsh
from dgfrac.mesh.readers.listing import MeshArrays, checked_arrays
from dgfrac.mesh.readers.xdmf import read_xdmf
from dgfrac.mesh.resources import attach, require_communicators
from dgfrac.mesh.selections import Groups
from dgfrac.mesh.symmetry import Symmetry
from dgfrac.parallel import collectively

_MEMORY_PER_BYTE = 20  # A file's numbers take this much more room while they are sorted out.


def read_mesh(
    path: FilePath, *, symmetry: Symmetry = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> Domain:
    """Return the domain in a Gmsh or XDMF file. Collective; rank 0 reads the file.

    Groups of cells become regions and groups of facets become boundaries, under their tags and
    Gmsh's physical names. Without groups of facets, the sides of the bounding box are named.

    Args:
        path: A `.msh` file in Gmsh's format 2.2 or 4.1, text or binary, or an `.xdmf` file.
        symmetry: "cylindrical" turns a 2D mesh about the axis x = 0. A 1D mesh also takes
            "spherical" or a flow dimension.
        comm: The ranks that share the mesh.

    Raises:
        InputError: The file is missing or damaged, or its cells cannot be solved on.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_mesh needs the path of a file, not {path!r}.", subject="path")
    with collectively(comm), about("path"):
        whole = _read(Path(path)) if comm.rank == 0 else None
    if whole is None:
        arrays = comm.bcast(None)
    else:  # The other ranks get their nodes and cells from DOLFINx.
        arrays = whole
        comm.bcast(replace(whole, points=whole.points[:0], cells=whole.cells[:0]))
    for doubt in arrays.doubts:
        warn(f"In the mesh file {path}, {doubt}", InputWarning)
    require_communicators(comm)
    mesh = ghosted_mesh(comm, arrays.shape, arrays.points, arrays.cells, arrays.degree)
    attach(mesh)
    dim = mesh.topology.dim
    return Domain(
        mesh,
        cell_tags=_mesh_tags(mesh, dim, arrays.regions),
        facet_tags=_mesh_tags(mesh, dim - 1, arrays.boundaries),
        regions=arrays.regions.names,
        boundaries=arrays.boundaries.names,
        symmetry=symmetry,
    )


def _read(path: Path) -> MeshArrays:
    limit = psutil.virtual_memory().total // _MEMORY_PER_BYTE
    data = read_bytes(path, limit=limit, what="mesh file")
    refusal = f"The mesh file {path} cannot be used."
    try:
        match path.suffix.lower():
            case ".msh" | ".msh2" | ".msh4":
                return checked_arrays(read_gmsh(data))
            case ".xdmf" | ".xmf":
                return checked_arrays(read_xdmf(data, path.parent))
        raise InputError(
            "Its name ends in neither .msh nor .xdmf. Export the mesh from Gmsh as .msh, or "
            f"convert it with `meshio convert -o gmsh22 {shlex.quote(str(path))} mesh.msh`."
        )
    except InputError as error:
        raise InputError(f"{refusal} {error}") from error.__cause__
    except Exception as error:  # meshio raises whatever the damage happens to lead to.
        detail = f"{type(error).__name__}: {error}".removesuffix(": ")
        raise InputError(
            f"{refusal} It is damaged, or has a feature that is not read ({detail}). "
            "Export the mesh again with the default options."
        ) from error


def _mesh_tags(mesh: Mesh, dim: int, groups: Groups) -> list[MeshTags]:
    """Return one `MeshTags` for each group, since groups may overlap."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim, dim)
    entities = topology.connectivity(topology.dim, dim).array
    per_cell = 1 if dim == topology.dim else mesh.ufl_cell().num_facets
    rows = topology.original_cell_index
    local = np.full((topology.index_map(topology.dim).size_global, per_cell), -1, np.int32)
    local[rows] = entities.reshape(len(rows), per_cell)
    here = {tag: np.unique(local.ravel()[members]) for tag, members in groups.members.items()}
    return [meshtags(mesh, dim, found[found >= 0], tag) for tag, found in here.items()]

"""An order of cells that follows from the geometry alone.

It is the same on any number of ranks, and however DOLFINx numbers cells and their vertices.
"""

from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from dgfrac.arrays import Array
from dgfrac.mesh.selections import bounding_box

# Part of the checkpoint format. No two points of a regular grid are level in this direction.
_DIRECTION = np.sqrt([1 / 2, 1 / 3, 1 / 7])


class Heights:
    """Measures points along a skew direction, in units of the mesh's bounding box.

    Attributes:
        rounding: Of a coordinate, in the same units. It is large for a mesh far from the origin.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._lower, upper = bounding_box(mesh)
        self._scales = _DIRECTION[: len(upper)] / (upper - self._lower)
        self.rounding = float((np.spacing(abs(upper) + abs(self._lower)) * self._scales).max())

    def __call__(self, points: Array) -> Array:
        return ((points[..., : len(self._lower)] - self._lower) * self._scales).sum(axis=-1)


def cell_nodes(mesh: Mesh) -> Array:
    """[cell, node, axis]: the points that give the owned cells their shape."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.x[:, : mesh.geometry.dim].take(mesh.geometry.dofmaps[0][:owned], axis=0)


class CellOrder:
    """Moves arrays whose first axis counts the owned cells to and from rank 0. Collective."""

    def __init__(self, mesh: Mesh) -> None:
        self.comm, self.heights = mesh.comm, Heights(mesh)
        # Sorted first, so that not even the rounding depends on the order of the vertices.
        keys = np.sort(self.heights(cell_nodes(mesh)), axis=1).sum(axis=1)
        shares = self.comm.gather(keys)
        if shares is not None:
            self._order = np.argsort(np.concatenate(shares), kind="stable")
            self._places = np.split(np.argsort(self._order), np.cumsum(list(map(len, shares)))[:-1])

    def gather(self, local: Array) -> Any:
        """All cells' entries in order on rank 0, and None elsewhere."""
        shares = [local] if self.comm.size == 1 else self.comm.gather(local)
        return None if shares is None else np.concatenate(shares)[self._order]

    def scatter(self, whole: Any) -> Array:
        """The owned cells' entries of rank 0's array."""
        shares = [whole[places] for places in self._places] if self.comm.rank == 0 else None
        return self.comm.scatter(shares)

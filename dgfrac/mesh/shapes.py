"""Intervals, rectangles and boxes, with their sides named."""

import math
from collections.abc import Mapping, Sequence, Sized
from typing import Any, Literal

import basix.ufl
import dolfinx.mesh
import numpy as np
from dolfinx.mesh import CellType, GhostMode, Mesh
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from dgfrac.arrays import Array
from dgfrac.errors import InputError, finite_number, positive_integer, positive_number
from dgfrac.mesh.domain import Domain
from dgfrac.mesh.selections import Locator
from dgfrac.mesh.symmetry import Symmetry

_MOST_CELLS = 2**31 - 1  # DOLFINx counts a rank's cells in 32 bits.


def interval(
    a: float,
    b: float,
    cells: int | ArrayLike,
    *,
    grading: float = 1,
    symmetry: Symmetry = None,
    regions: Mapping[str, Locator] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Return the interval from `a` to `b`, with the ends `left` and `right`.

    Args:
        a: The left end.
        b: The right end.
        cells: The number of equal cells, or the increasing nodes from `a` to `b`.
        grading: The width of the last cell over that of the first; the widths between them grow
            geometrically. 100 makes the cells small at `a`, and 0.01 at `b`.
        symmetry: "cylindrical", "spherical" or a flow dimension. The coordinate is then the
            radius, and an end at 0 is no boundary.
        regions: Names for locators, which are asked about the midpoints of cells.
        comm: The ranks that share the mesh.
    """
    a, b = finite_number("The end a", a), finite_number("The end b", b)
    grading = positive_number("grading", grading)
    if np.iterable(cells) and not isinstance(cells, str):
        if grading != 1:
            raise InputError(
                "grading needs a number of cells. The nodes that were given fix their widths.",
                subject="grading",
            )
        nodes = _checked_nodes(a, b, cells)
    else:
        count = positive_integer("cells", cells)
        _require_room([a], [b], [count], comm)
        nodes = _graded_nodes(a, b, count, grading)
    first = np.arange(len(nodes) - 1)
    mesh = ghosted_mesh(comm, "interval", nodes[:, None], np.column_stack([first, first + 1]))
    return Domain(mesh, regions=regions, symmetry=symmetry)


def rectangle(
    p: Sequence[float],
    q: Sequence[float],
    cells: Sequence[int],
    *,
    cell: Literal["triangle", "quadrilateral"] = "triangle",
    symmetry: Literal["cylindrical"] | None = None,
    regions: Mapping[str, Locator] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Return a rectangle with the sides `left`, `right` (x), `bottom` and `top` (y).

    Args:
        p: The corner with the smallest coordinates.
        q: The opposite corner.
        cells: The divisions (nx, ny). Each is one quadrilateral or two triangles.
        cell: The shape of the cells.
        symmetry: "cylindrical" turns the rectangle about the axis x = 0, which is no boundary.
        regions: Names for locators, which are asked about the midpoints of cells.
        comm: The ranks that share the mesh.
    """
    shape = _cell_type(cell, ("triangle", "quadrilateral"))
    corners, counts = _checked_grid(p, q, cells, 2, comm)
    mesh = dolfinx.mesh.create_rectangle(
        comm, [np.zeros(2), np.ones(2)], counts, shape, np.float64, GhostMode.shared_facet
    )
    return Domain(_stretched(mesh, corners, counts), regions=regions, symmetry=symmetry)


def box(
    p: Sequence[float],
    q: Sequence[float],
    cells: Sequence[int],
    *,
    cell: Literal["tetrahedron", "hexahedron"] = "tetrahedron",
    regions: Mapping[str, Locator] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Return a box with the sides `left`, `right` (x), `bottom`, `top` (y), `back`, `front` (z).

    Args:
        p: The corner with the smallest coordinates.
        q: The opposite corner.
        cells: The divisions (nx, ny, nz). Each is one hexahedron or six tetrahedra.
        cell: The shape of the cells.
        regions: Names for locators, which are asked about the midpoints of cells.
        comm: The ranks that share the mesh.
    """
    shape = _cell_type(cell, ("tetrahedron", "hexahedron"))
    corners, counts = _checked_grid(p, q, cells, 3, comm)
    mesh = dolfinx.mesh.create_box(
        comm, [np.zeros(3), np.ones(3)], counts, shape, np.float64, GhostMode.shared_facet
    )
    return Domain(_stretched(mesh, corners, counts), regions=regions)


def ghosted_mesh(
    comm: MPI.Comm, shape: str, points: Array, cells: NDArray[np.int64], degree: int = 1
) -> Mesh:
    """Share out rank 0's points and cells. A cell's row becomes its original index."""
    element = basix.ufl.element("Lagrange", shape, degree, shape=(points.shape[1],))
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    partitioner = dolfinx.mesh.create_cell_partitioner(GhostMode.shared_facet, 2)
    return dolfinx.mesh.create_mesh(
        comm, cells, element, points, partitioner if comm.size > 1 else None
    )


def _stretched(mesh: Mesh, corners: Array, counts: list[int]) -> Mesh:
    """Move a unit mesh into place. DOLFINx would miss the far corner by rounding."""
    x = mesh.geometry.x
    for axis, count in enumerate(counts):
        ticks = np.linspace(corners[0, axis], corners[1, axis], count + 1)
        x[:, axis] = ticks[np.rint(x[:, axis] * count).astype(int)]
    return mesh


def _cell_type(cell: str, choices: tuple[str, str]) -> CellType:
    if cell not in choices:
        raise InputError(f"cell must be {choices[0]!r} or {choices[1]!r}, not {cell!r}.")
    return CellType[cell]


def _checked_grid(p: Any, q: Any, cells: Any, dim: int, comm: MPI.Comm) -> tuple[Array, list[int]]:
    for name, value in (("The corner p", p), ("The corner q", q), ("cells", cells)):
        if not (np.iterable(value) and isinstance(value, Sized) and len(value) == dim):
            raise InputError(f"{name} must be {dim} numbers, one for each axis, not {value!r}.")
    lower = [finite_number("Each coordinate of p", each) for each in p]
    upper = [finite_number("Each coordinate of q", each) for each in q]
    counts = [positive_integer("Each entry of cells", each) for each in cells]
    _require_room(lower, upper, counts, comm)
    return np.array([lower, upper]), counts


def _require_room(
    lower: list[float], upper: list[float], counts: list[int], comm: MPI.Comm
) -> None:
    if math.prod(counts) > _MOST_CELLS * comm.size:
        raise InputError(f"{math.prod(counts)} cells are more than DOLFINx can hold. Use fewer.")
    for axis, start, end, count in zip("xyz", lower, upper, counts, strict=False):
        if not 0 < end - start < math.inf:
            raise InputError(
                f"The domain must run from a smaller {axis} to a larger one, "
                f"not from {start} to {end}."
            )
        if (end - start) / count < 4 * math.ulp(max(abs(start), abs(end))):
            raise InputError(
                f"{count} cells from {axis} = {start} to {end} are too small for floating-point "
                "coordinates. Use fewer cells, or move the domain nearer to the origin."
            )


def _graded_nodes(a: float, b: float, count: int, grading: float) -> Array:
    if grading == 1:
        return np.linspace(a, b, count + 1)
    widths = np.geomspace(1, grading, count)
    nodes = a + (b - a) * np.append(0, np.cumsum(widths / widths.sum()))
    nodes[-1] = b
    if (np.diff(nodes) < 4 * np.spacing(np.abs(nodes[1:]))).any():
        raise InputError(
            f"grading = {grading:g} makes cells too small for floating-point coordinates. "
            "Give one nearer to 1.",
            subject="grading",
        )
    return nodes


def _checked_nodes(a: float, b: float, given: Any) -> Array:
    nodes = np.array([finite_number("Each node", each) for each in given])
    if len(nodes) < 2 or np.abs(nodes[[0, -1]] - [a, b]).max() > 1e-12 * abs(b - a):
        found = f"these run from {nodes[0]} to {nodes[-1]}" if len(nodes) else "there are none"
        raise InputError(
            f"cells must be a count, or at least two nodes from a = {a} to b = {b}; {found}."
        )
    nodes[[0, -1]] = a, b
    if len(falls := np.flatnonzero(np.diff(nodes) <= 0)):
        raise InputError(
            f"The nodes must increase, but {nodes[falls[0]]} is followed by {nodes[falls[0] + 1]}."
        )
    return nodes

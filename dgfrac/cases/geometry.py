"""[domain]: an interval, a rectangle, a box or a mesh file."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dgfrac.cases.entry import Entry
from dgfrac.cases.keys import SHAPES
from dgfrac.cases.memory import require_memory
from dgfrac.cases.parameters import Parameters
from dgfrac.mesh.domain import Domain
from dgfrac.mesh.readers.read import read_mesh
from dgfrac.mesh.shapes import box, interval, rectangle

_MOST_DIVISIONS = 10**15  # memory runs out long before, and has the better message
_MEMORY_PER_BYTE = 10  # of a mesh file, at the least
_CELLS_PER_DIVISION = {
    "rectangle": {"triangle": 2, "quadrilateral": 1},
    "box": {"tetrahedron": 6, "hexahedron": 1},
}


@dataclass(frozen=True)
class Geometry:
    """A domain that is yet to be built.

    Attributes:
        entry: The key that gives its size.
        build: Makes it.
        dim: Its dimension, and `cells` their shape and number, unless only a mesh file can tell.
    """

    entry: Entry
    build: Callable[[], Domain]
    dim: int | None = None
    cells: tuple[str, int] | None = None


def read_geometry(table: Entry, parameters: Parameters, folder: Path, comm: MPI.Comm) -> Geometry:
    shape = table.exactly_one_of(*SHAPES)
    if shape == "mesh":
        table.forbid(("cells", "cell"), "It conflicts with mesh, whose file has the cells.")
        path = folder / Path(table["mesh"].text("a file's path").replace("\\", "/"))
        return Geometry(table["mesh"], partial(_read_file, path, comm))
    if shape == "interval":
        table["cell"].choice(["interval"], "interval")
        return _read_interval(table, parameters, comm)
    return _read_grid(table, shape, parameters, comm)


def _read_file(path: Path, comm: MPI.Comm) -> Domain:
    size = 0
    with suppress(OSError, ValueError):  # read_mesh says what is wrong with the path
        size = path.stat().st_size
    needed = _MEMORY_PER_BYTE * comm.bcast(size)
    require_memory(needed, comm, "Reading the mesh", "Use a coarser one.")
    return read_mesh(path, comm=comm)


def _read_interval(table: Entry, parameters: Parameters, comm: MPI.Comm) -> Geometry:
    ends, cells = table["interval"], table["cells"]
    a, b = map(parameters.number, ends.listed("two ends, as in [0, 1]", 2))
    if not a < b:
        raise ends.expected("the smaller end first")
    entries = cells.several() or [cells]
    if len(entries) == 1:
        count = parameters.count(entries[0], _MOST_DIVISIONS)
        return Geometry(cells, partial(interval, a, b, count, comm=comm), 1, ("interval", count))
    nodes = [parameters.number(each) for each in entries]
    build = partial(interval, a, b, nodes, comm=comm)
    return Geometry(cells, build, 1, ("interval", len(nodes) - 1))


def _read_grid(table: Entry, shape: str, parameters: Parameters, comm: MPI.Comm) -> Geometry:
    dim, kinds = 2 if shape == "rectangle" else 3, _CELLS_PER_DIVISION[shape]
    corners = table[shape].listed(f"two opposite corners, as in {[[0] * dim, [1] * dim]}", 2)
    p, q = (
        [parameters.number(each) for each in corner.listed(f"a corner of {dim} numbers", dim)]
        for corner in corners
    )
    if not all(low < high for low, high in zip(p, q, strict=True)):
        raise table[shape].expected("first the corner whose coordinates are all smaller")
    divisions = table["cells"].listed(f"a count for each axis, as in {[16] * dim}", dim)
    counts = [parameters.count(each, _MOST_DIVISIONS) for each in divisions]
    cell: Any = table["cell"].choice(kinds, next(iter(kinds)))
    make: Callable[..., Domain] = rectangle if dim == 2 else box
    build = partial(make, p, q, counts, cell=cell, comm=comm)
    return Geometry(table["cells"], build, dim, (cell, kinds[cell] * math.prod(counts)))

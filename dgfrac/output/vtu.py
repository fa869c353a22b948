"""VTK's XML format for unstructured grids, with cells of any degree that share no points.

DOLFINx's writers cannot continue a series after a break, and meshio's has no such cells.
"""

import zlib
from base64 import b64encode
from collections.abc import Mapping
from typing import Any

import basix
import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dgfrac.arrays import Array

_CELL_TYPES = {  # linear, and Lagrange
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}
_TYPE_NAMES = {"f8": "Float64", "i8": "Int64", "u1": "UInt8"}
# xml.sax.saxutils does the same, but imports urllib and ssl.
_ESCAPES = str.maketrans(
    {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;"}
    | {"\n": "&#10;", "\r": "&#13;", "\t": "&#9;"}
)
_BLOCK = 2**20  # bytes that are compressed together


def reference_points(mesh: Mesh, degree: int) -> Array:
    """The nodes of VTK's cell of this degree, in its order."""
    cell, even = mesh.basix_cell(), basix.LagrangeVariant.equispaced
    nodes = basix.create_element(basix.ElementFamily.P, cell, degree, even).points
    points = nodes[np.argsort(cell_perm_vtk(mesh.topology.cell_type, len(nodes)))]
    if cell == basix.CellType.hexahedron:
        # Files of version 1.0, the newest that meshio reads, list the last two edges reversed.
        edges = points[8 : 8 + 12 * (degree - 1)].reshape(12, degree - 1, 3)
        edges[[10, 11]] = edges[[11, 10]]
    return points


class UnstructuredGrid:
    """Cells given by `points[cell, node, axis]`, encoded once for any number of files."""

    def __init__(self, shape: str, degree: int, points: Array) -> None:
        cells, nodes, dim = points.shape
        self._sizes = f'NumberOfPoints="{cells * nodes}" NumberOfCells="{cells}"'
        in_3d = np.pad(points.reshape(-1, dim), [(0, 0), (0, 3 - dim)])
        self._cells = (
            f"<Points>{_array('Points', in_3d, 'f8', 'NumberOfComponents="3"')}</Points>\n<Cells>"
            + _array("connectivity", np.arange(cells * nodes), "i8")
            + _array("offsets", nodes * np.arange(1, cells + 1), "i8")
            + _array("types", np.full(cells, _CELL_TYPES[shape][degree > 1]), "u1")
            + "</Cells>"
        )

    def file(self, t: float, fields: Mapping[str, Array]) -> bytes:
        """The content of a .vtu file with each field's `values[cell, node, …]`."""
        name, values = next(iter(fields.items()))
        role = {(): "Scalars", (2,): "Vectors", (3,): "Vectors"}.get(values.shape[2:])
        shown_first = f" {role}={attribute(name)}" if role else ""
        arrays = "".join(_field(name, values) for name, values in fields.items())
        time = _array("TimeValue", np.array([t]), "f8", 'NumberOfTuples="1"')
        return f"""<?xml version="1.0" encoding="UTF-8"?>
<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64" \
compressor="vtkZLibDataCompressor">
<UnstructuredGrid>
<FieldData>{time}</FieldData>
<Piece {self._sizes}>
{self._cells}
<PointData{shown_first}>{arrays}</PointData>
</Piece>
</UnstructuredGrid>
</VTKFile>
""".encode()


def attribute(text: str) -> str:
    """Quote a text as an XML attribute, always between double quotes."""
    return f'"{text.translate(_ESCAPES)}"'


def _field(name: str, values: Array) -> str:
    shape = values.shape[2:]
    if not shape:
        return _array(name, values, "f8")
    if shape in ((2,), (2, 2)):  # VTK knows vectors and tensors only in three dimensions.
        values = np.pad(values, [(0, 0), (0, 0)] + [(0, 1)] * len(shape))
    return _array(name, values, "f8", f'NumberOfComponents="{np.prod(values.shape[2:])}"')


def _array(name: str, values: NDArray[Any], kind: str, more: str = "") -> str:
    data = values.astype(f"<{kind}").tobytes()
    blocks = [zlib.compress(data[i : i + _BLOCK], 1) for i in range(0, len(data), _BLOCK)]
    last = (len(data) - 1) % _BLOCK + 1
    sizes = np.array([len(blocks), _BLOCK, last, *map(len, blocks)], dtype="<u8")
    text = (b64encode(sizes.tobytes()) + b64encode(b"".join(blocks))).decode()
    tag = f'DataArray type="{_TYPE_NAMES[kind]}" Name={attribute(name)} format="binary" {more}'
    return f"\n<{tag.strip()}>{text}</DataArray>\n"

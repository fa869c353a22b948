"""Small Gmsh files, written from the format's specification with neither Gmsh nor meshio."""

import struct
from typing import NamedTuple

import numpy as np

FORMATS = ["2.2 text", "2.2 binary", "4.1 text", "4.1 binary"]
POINT, LINE, TRIANGLE, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON, PRISM = 15, 1, 2, 3, 4, 5, 6


class Entity(NamedTuple):
    """Elements of one Gmsh type, with nodes counted from 1, and their physical tags."""

    dim: int
    kind: int
    elements: list
    tags: tuple = ()


# Two unit squares side by side. The groups overlap, one name stands in two dimensions, the top
# has no tag, and node 7 is not part of any cell.
PLATE = {
    "points": [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1), (9, 9, 9)],
    "entities": [
        Entity(0, POINT, [[7]], (1,)),
        Entity(1, LINE, [[4, 1]], (1, 5)),
        Entity(1, LINE, [[1, 2], [2, 3]], (5,)),
        Entity(1, LINE, [[2, 5]], (6,)),
        Entity(1, LINE, [[4, 5], [5, 6]]),
        Entity(2, TRIANGLE, [[1, 2, 5], [1, 5, 4]], (1, 3)),
        Entity(2, TRIANGLE, [[2, 6, 3], [2, 6, 5]], (2, 3)),
    ],
    "names": [
        (0, 1, "centre"),
        (1, 1, "sand"),
        (1, 5, "Säule's wall"),
        (1, 6, "seam"),
        (2, 1, "sand"),
        (2, 3, "all"),
        (2, 9, "unused"),
    ],
}


def gmsh_bytes(points, entities, names=(), form="4.1 text"):
    version, storage = form.split()
    binary = storage == "binary"
    points = [(*point, 0, 0)[:3] for point in points]

    def record(codes, *values):
        if binary:
            return struct.pack(f"={codes}", *values)
        return " ".join(map(str, values)).encode() + b"\n"

    sections = {"MeshFormat": [f"{version} {binary:d} 8\n".encode(), binary * record("i", 1)]}
    if names:
        lines = [len(names), *(f'{dim} {tag} "{name}"' for dim, tag, name in names)]
        sections["PhysicalNames"] = [f"{line}\n".encode() for line in lines]
    sections |= (_version_2 if version == "2.2" else _version_4)(points, entities, record, binary)
    return b"".join(
        b"$%b\n%b\n$End%b\n" % (name.encode(), _body(name, parts, binary), name.encode())
        for name, parts in sections.items()
    )


def _body(name, parts, binary):
    body = b"".join(parts)
    return body if binary and name != "PhysicalNames" else body.removesuffix(b"\n")


def _version_2(points, entities, record, binary):
    nodes = [record("i3d", number, *point) for number, point in enumerate(points, 1)]
    elements = []
    for own_tag, entity in enumerate(entities, 1):
        for row in entity.elements:
            for tag in entity.tags or (0,):
                number = len(elements) + 1
                start = (entity.kind, 1, 2, number) if binary else (number, entity.kind, 2)
                elements.append(record(f"{6 + len(row)}i", *start, abs(tag), own_tag, *row))
    return {
        "Nodes": [b"%d\n" % len(nodes), *nodes],
        "Elements": [b"%d\n" % len(elements), *elements],
    }


def _version_4(points, entities, record, binary):
    entities = sorted(entities, key=lambda entity: entity.dim)
    described = [record("4Q", *np.bincount([each.dim for each in entities], minlength=4))]
    total = sum(len(entity.elements) for entity in entities)
    elements, number = [record("4Q", len(entities), total, 1, total)], 0
    for own_tag, (dim, kind, rows, tags) in enumerate(entities, 1):
        box, borders = ([0.0] * 6, [1, 1]) if dim else ([0.0] * 3, [])
        codes = f"i{len(box)}dQ{len(tags)}i" + "Qi" * bool(dim)
        described.append(record(codes, own_tag, *box, len(tags), *tags, *borders))
        elements.append(record("3iQ", dim, own_tag, kind, len(rows)))
        for row in rows:
            number += 1
            elements.append(record(f"{1 + len(row)}Q", number, *(3 * node for node in row)))
    # The nodes' numbers may have gaps, and come in any order.
    count = len(points)
    nodes = [record("4Q", 1, count, 3, 3 * count), record("3iQ", entities[-1].dim, 1, 0, count)]
    nodes += [record("Q", 3 * number) for number in range(count, 0, -1)]
    nodes += [record("3d", *point) for point in reversed(points)]
    return {"Entities": described, "Nodes": nodes, "Elements": elements}

"""Intervals, rectangles and boxes."""

import math

import numpy as np
import pytest
from mpi4py import MPI

from dgfrac import InputError, box, interval, rectangle
from tests.support.measures import boundary_size, region_size

SIDES = ("left", "right", "bottom", "top", "back", "front")
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
GRIDS = {
    "plain": ((-1, 0.1, 2), (0.3, 0.7, 5), (3, 2, 2)),
    "one division": ((0, 0, 0), (1, 2, 3), (1, 1, 1)),
    "nanometres": ((0, 0, 0), (1e-9, 2e-9, 3e-9), (2, 2, 2)),
    "map coordinates": ((5e6, 4e5, -10), (5e6 + 1, 4e5 + 2, -9), (3, 2, 1)),
}


def nodes_of(domain):
    return np.unique(np.concatenate(domain.comm.allgather(domain.mesh.geometry.x[:, 0])))


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("cell", DIMENSIONS)
def test_sides_have_their_names_places_and_sizes(cell, grid):
    dim = DIMENSIONS[cell]
    p, q, counts = (each[:dim] for each in GRIDS[grid])
    if dim == 1:
        domain = interval(*p, *q, *counts)
    else:
        domain = (rectangle, box)[dim - 2](p, q, counts, cell=cell)
    lengths = np.subtract(q, p)
    assert domain.mesh.topology.cell_name() == cell
    assert domain.boundary_names == SIDES[: 2 * dim]
    assert region_size(domain) / lengths.prod() == pytest.approx(1)
    for position, name in enumerate(domain.boundary_names):
        axis, end = divmod(position, 2)
        assert boundary_size(domain, name) * lengths[axis] / lengths.prod() == pytest.approx(1)
        exactly_there = domain.facets(lambda x, i=axis, end=end: x[i] == (p, q)[end][i])
        assert np.array_equal(domain.facets(name), exactly_there)


def test_an_interval_takes_its_nodes_and_regions():
    nodes = [0, 1e-14, 0.1, 0.5, 0.1 + 0.2 + 0.7 - 1e-16]
    domain = interval(0, 1, nodes, regions={"skin": lambda x: x[0] < 0.1})
    assert nodes_of(domain).tolist() == [0, 1e-14, 0.1, 0.5, 1]
    assert region_size(domain, "skin") == pytest.approx(0.1)
    assert boundary_size(domain, "left") == 1


def test_each_rank_may_have_a_mesh_of_its_own():
    cells = 2 + MPI.COMM_WORLD.rank
    for domain in (
        interval(0, 1, np.int64(cells), comm=MPI.COMM_SELF),
        rectangle((0, 0), (1, 1), np.array([cells, 1]), comm=MPI.COMM_SELF),
        box((0, 0, 0), (1, 1, 1), [cells, 1, 1], comm=MPI.COMM_SELF),
    ):
        assert nodes_of(domain) == pytest.approx(np.linspace(0, 1, cells + 1))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: interval(1, 0, 4), "from a smaller x to a larger one, not from 1.0 to 0.0"),
        (lambda: interval(0, math.inf, 4), "The end b must be a finite number"),
        (lambda: interval(0, 1, 0), "cells must be a whole number of at least 1, not 0"),
        (lambda: interval(0, 1, 2.5), "not 2.5"),
        (lambda: interval(0, 1, "4"), "not '4'"),
        (lambda: interval(0, 1, 10**12), "more than DOLFINx can hold"),
        (lambda: interval(1e15, 1e15 + 1, 100), "too small for floating-point"),
        (lambda: interval(0, 1, []), "there are none"),
        (lambda: interval(0, 1, [0, 0.5, 2]), "these run from 0.0 to 2.0"),
        (lambda: interval(0, 1, [0, 0.5, 0.5, 1]), "0.5 is followed by 0.5"),
        (lambda: interval(0, 1, [0, math.nan, 1]), "Each node must be a finite number"),
        (lambda: rectangle((0, 0), (1, 1), 4), "cells must be 2 numbers"),
        (lambda: rectangle((0, 1), (1, 1), (2, 2)), "smaller y"),
        (lambda: rectangle((0, 0), (1, 1), (2, 2), cell="quad"), "'triangle' or 'quadrilateral'"),
        (lambda: box((0, 0), (1, 1, 1), (2, 2, 2)), "The corner p must be 3 numbers"),
        (lambda: box((0, 0, 0), (1, 1, 1), (2, -2, 2)), "Each entry of cells"),
    ],
)
def test_bad_shapes_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()

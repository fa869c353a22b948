"""Selecting regions and boundaries, on our meshes and on a user's own."""

import basix.ufl
import dolfinx.mesh
import numpy as np
import pytest
from dolfinx.mesh import CellType, GhostMode, locate_entities, meshtags
from mpi4py import MPI

import dgfrac
from dgfrac import Domain, InputError
from dgfrac.mesh.domain import as_domain
from tests.support.measures import boundary_size, region_size

WORLD = MPI.COMM_WORLD


def left_half(x):
    return x[0] <= 0.5


def on_left(x):
    return np.isclose(x[0], 0)


def on_middle(x):
    return np.isclose(x[0], 0.5)


def tags(mesh, dim, locator, value):
    return meshtags(mesh, dim, locate_entities(mesh, dim, locator), value)


@pytest.fixture(scope="module")
def mesh():
    return dolfinx.mesh.create_unit_square(WORLD, 4, 4)


@pytest.fixture(scope="module")
def domain(mesh):
    return Domain(
        mesh,
        cell_tags=[tags(mesh, 2, left_half, 1), tags(mesh, 2, lambda x: x[1] <= 0.25, 2)],
        facet_tags=[
            tags(mesh, 1, on_left, 3),
            tags(mesh, 1, on_middle, 4),
            tags(mesh, 1, left_half, 5),
        ],
        regions={"clay": 1, "sand": lambda x: x[0] > 0.5},
        boundaries={"Inlet": 3, "seam": 4, "outlet": lambda x: np.isclose(x[0], 1)},
    )


def test_names_tags_and_locators_select_the_same(domain):
    for selector in ("clay", 1, np.int32(1), left_half):
        assert region_size(domain, selector) == pytest.approx(0.5)
        assert np.array_equal(domain.cells(selector), domain.cells(left_half))
    for selector in ("Inlet", 3, on_left):
        assert boundary_size(domain, selector) == pytest.approx(1)
        assert np.array_equal(domain.facets(selector), domain.facets(on_left))
    assert (region_size(domain), boundary_size(domain)) == pytest.approx((1, 4))


def test_a_domain_lists_its_regions_and_its_true_boundaries(domain):
    assert repr(domain) == (
        "<Domain of 32 triangle cells, regions ('clay', 'sand'), boundaries ('Inlet', 'outlet')>"
    )


def test_a_locator_of_facets_passes_over_those_inside(domain):
    assert boundary_size(domain, left_half) == pytest.approx(2)


def test_tags_that_one_rank_gave_reach_the_others(mesh):
    owned = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    domain = Domain(mesh, cell_tags=meshtags(mesh, 2, owned, WORLD.rank))
    owners = [*[WORLD.rank] * len(owned), *mesh.topology.index_map(2).owners]
    for rank in range(WORLD.size):
        assert np.array_equal(domain.cells(rank), np.flatnonzero(np.equal(owners, rank)))


def test_a_bare_mesh_has_named_sides_which_users_may_name_anew(mesh):
    assert as_domain(mesh).boundary_names == ("left", "right", "bottom", "top")
    domain = Domain(mesh, boundaries={"top": left_half})
    assert sorted(domain.boundary_names) == ["bottom", "left", "right", "top"]
    assert boundary_size(domain, "top") == pytest.approx(2)


def test_changing_a_selection_does_not_change_the_domain(mesh):
    domain = Domain(mesh)
    domain.facets("left")[:] = domain.facets()[:] = domain.cells()[:] = 0
    assert (boundary_size(domain, "left"), boundary_size(domain)) == pytest.approx((1, 4))
    assert np.array_equal(domain.facets("left"), domain.facets(on_left))


@pytest.mark.parametrize(
    ("selector", "message"),
    [
        ("Clay", "named 'Clay'. Did you mean 'clay'. Known names: 'clay', 'sand'. Known tags: 1"),
        ("1", "named '1'. For the tag, give the number 1"),
        (3, "no region with tag 3. Known names: 'clay', 'sand'. Known tags: 1, 2"),
        (1.0, "a name, an integer tag or a locator function, not 1.0"),
        (True, "not True"),
        (lambda x: x[0] > 2, "holds no cell's midpoint"),
        (lambda x: x[0], "gave float64 values"),
        (lambda x: True, r"of shape \(\)"),
        (lambda x: 0 < x[0] < 1, r"raised ValueError.*\(x\[0\] > 0\) & "),
        (lambda x: x[0] > 0 if WORLD.rank < WORLD.size - 1 else 1 / 0, "ZeroDivisionError"),
    ],
)
def test_bad_regions_are_refused(domain, selector, message):
    with pytest.raises(InputError, match=message):
        domain.cells(selector)


@pytest.mark.parametrize(
    ("selector", "message"),
    [
        ("left", "named 'left'.* Known names: 'Inlet', 'outlet'. Known tags: 3, 4, 5"),
        ("INLET", "Did you mean 'Inlet'"),
        ("seam", "'seam' lie inside"),
        (5, "tag 5 lie partly inside"),
        (on_middle, "the locator on_middle lie inside"),
        (lambda x: x[0] > 2, "holds no facet"),
        (lambda x: x[0] + x[1] == 0, "every vertex"),
    ],
)
def test_bad_boundaries_are_refused(domain, selector, message):
    with pytest.raises(InputError, match=message):
        domain.facets(selector)


def test_parts_may_touch_but_not_overlap(domain):
    clay, sand = domain.disjoint_cells(["clay", "sand"])
    assert sorted([*clay, *sand]) == list(domain.cells())
    parts = domain.disjoint_facets(["Inlet", lambda x: np.isclose(x[1], 0)])
    assert WORLD.allreduce(np.array([len(part) for part in parts])).tolist() == [4, 4]
    with pytest.raises(InputError, match=r"'sand' \(number 1\) and by tag 2 \(number 2\) overlap"):
        domain.disjoint_cells(["sand", 2])
    with pytest.raises(InputError, match=r"'Inlet' \(number 2\) and by the locator left_half"):
        domain.disjoint_facets(["outlet", "Inlet", left_half])


def test_bad_tags_and_names_are_refused(mesh):
    other = dolfinx.mesh.create_unit_square(WORLD, 4, 4)
    faults = {
        "must be DOLFINx MeshTags, not ndarray": {"cell_tags": np.ones(32)},
        "belong to another mesh": {"cell_tags": tags(other, 2, left_half, 1)},
        "dimension 1, not 2": {"facet_tags": tags(mesh, 2, left_half, 1)},
        "whole numbers": {"cell_tags": tags(mesh, 2, left_half, 0.5)},
        "no region with tag 1": {"regions": {"clay": 1}},
        "from a string to a tag": {"boundaries": {1: "inlet"}},
    }
    for message, arguments in faults.items():
        with pytest.raises(InputError, match=message):
            Domain(mesh, **arguments)


def test_unusable_meshes_are_refused():
    element = basix.ufl.element("Lagrange", "interval", 1, shape=(2,))
    wire = dolfinx.mesh.create_mesh(MPI.COMM_SELF, np.array([[0, 1]]), element, np.eye(2))
    faults = {
        "must come from dgfrac.interval.*not str": "part.msh",
        "1D cells in 2D space": wire,
        "float32": dolfinx.mesh.create_unit_interval(WORLD, 4, dtype=np.float32),
        "prism cells": dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1, CellType.prism),
    }
    for message, given in faults.items():
        with pytest.raises(InputError, match=message):
            as_domain(given)


@pytest.mark.parametrize("cells", [(6,), (3, 3), (2, 2, 2)])
def test_a_mesh_without_ghosts_is_whole_on_one_rank_and_refused_on_more(cells):
    shape = ("interval", "square", "cube")[len(cells) - 1]
    mesh = getattr(dolfinx.mesh, f"create_unit_{shape}")(WORLD, *cells, ghost_mode=GhostMode.none)
    if WORLD.size == 1:
        assert boundary_size(Domain(mesh)) == pytest.approx(2 * len(cells))
    else:
        with pytest.raises(InputError, match="no ghost cells.*GhostMode.shared_facet"):
            Domain(mesh)


@pytest.mark.parametrize("own_mesh", [False, True])
def test_one_cell_is_solved_on_any_number_of_ranks(own_mesh):
    domain = dgfrac.interval(0, 1, 1)
    ends = {"left": dgfrac.Dirichlet(1.0), "right": dgfrac.Dirichlet(3.0)}
    if own_mesh:
        marks = [tags(domain.mesh, 0, lambda x, end=end: x[0] == end, end) for end in (0, 1)]
        domain, ends = Domain(domain.mesh, facet_tags=marks), dict(enumerate(ends.values()))
    solution = dgfrac.solve(dgfrac.Problem(dgfrac.Caputo(0.5), boundary=ends), domain, [0, 1])
    assert solution.sample([0, 0.25, 1])[0] == pytest.approx([1, 1.5, 3])

"""XDMF files from DOLFINx and from meshio."""

import sys
from pathlib import Path
from unittest import mock

import dolfinx
import meshio
import numpy as np
import pytest
from dolfinx.io import XDMFFile
from mpi4py import MPI

import dgfrac
from dgfrac import InputError
from tests.support.measures import boundary_size, region_size

WORLD = MPI.COMM_WORLD
FIXTURES = Path(__file__).parents[1] / "fixtures"
HDF5, ASCII = XDMFFile.Encoding.HDF5, XDMFFile.Encoding.ASCII
SHAPES = {
    "interval": lambda: dgfrac.interval(0, 2, 4),
    "triangle": lambda: dgfrac.rectangle((0, 0), (2, 1), (4, 2)),
    "quadrilateral": lambda: dgfrac.rectangle((0, 0), (2, 1), (4, 2), cell="quadrilateral"),
    "tetrahedron": lambda: dgfrac.box((0, 0, 0), (2, 1, 1), (4, 1, 2)),
    "hexahedron": lambda: dgfrac.box((0, 0, 0), (2, 1, 1), (4, 1, 2), cell="hexahedron"),
}
POINTS = [(0.0, 0), (1, 0), (1, 1), (0, 1)]
TRIANGLES = ("triangle", [(0, 1, 2), (0, 2, 3)])


def is_near(x):
    return x[0] < 0.5


def written(folder, shape="interval", encoding=HDF5):
    """A mesh with tag 7 on the cells that are near and on the right side, and a result."""
    domain = SHAPES[shape]()
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    result = dolfinx.fem.Function(domain.dg_space(0))
    with XDMFFile(WORLD, folder / "part.xdmf", "w", encoding=encoding) as file:
        file.write_mesh(mesh)
        for its_dim, entities in ((dim, domain.cells(is_near)), (dim - 1, domain.facets("right"))):
            tags = dolfinx.mesh.meshtags(mesh, its_dim, entities, 7)
            tags.name = f"tags_{its_dim}"
            file.write_meshtags(tags, mesh.geometry)
        file.write_function(result)
    WORLD.Barrier()
    return folder / "part.xdmf"


def from_meshio(folder, cells, **cell_data):
    if WORLD.rank == 0:
        mesh = meshio.Mesh(POINTS, cells, cell_data=cell_data)
        # meshio imports h5py even to write text.
        with mock.patch.dict(sys.modules, h5py=mock.sentinel.unused):
            meshio.xdmf.write(folder / "part.xdmf", mesh, data_format="XML")
    return dgfrac.read_mesh(folder / "part.xdmf")


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("encoding", [HDF5, pytest.param(ASCII, marks=pytest.mark.serial)])
def test_dolfinx_files_keep_their_tags(shared_tmp_path, shape, encoding):
    domain = dgfrac.read_mesh(written(shared_tmp_path, shape, encoding))
    assert domain.mesh.topology.cell_name() == shape
    assert region_size(domain) == pytest.approx(2)
    assert region_size(domain, 7) == pytest.approx(0.5)
    assert boundary_size(domain, 7) == pytest.approx(1)
    assert np.array_equal(domain.cells(7), domain.cells(is_near))
    assert np.array_equal(domain.facets(7), domain.facets(lambda x: x[0] == 2))
    with pytest.raises(InputError, match=r"Known tags: 7\.$"):
        domain.cells(0)


def test_a_converted_gmsh_file_keeps_its_physical_tags(shared_tmp_path):
    cells = [("vertex", [(0,)]), ("line", [(1, 2), (0, 1)]), TRIANGLES]
    tags = {"gmsh:physical": [[1], [3, 0], [1, 2]], "gmsh:geometrical": [[1], [1, 2], [2, 1]]}
    domain = from_meshio(shared_tmp_path, cells, **tags)
    assert np.array_equal(domain.cells(1), domain.cells(lambda x: x[0] > x[1]))
    assert np.array_equal(domain.facets(3), domain.facets(lambda x: x[0] == 1))
    with pytest.raises(InputError, match=r"Known tags: 3\.$"):
        domain.facets(0)


def test_meshios_compressed_hdf5_is_read():
    """The file is `meshio.write` of POINTS and TRIANGLES with the tags 4 and 9."""
    domain = dgfrac.read_mesh(FIXTURES / "compressed.xdmf")
    assert region_size(domain, 4) == pytest.approx(0.5)
    assert np.array_equal(domain.cells(9), domain.cells(lambda x: x[0] < x[1]))


@pytest.mark.parametrize(
    ("name", "cause"), [("lzf", "compression, such as lzf"), ("latest", "the latest layout")]
)
def test_hdf5_that_is_not_read_is_refused_by_its_cause(shared_tmp_path, name, cause):
    """h5py wrote the files with compression="lzf", and with gzip and libver="latest"."""
    if WORLD.rank == 0:
        text = (FIXTURES / "compressed.xdmf").read_text()
        data = str(FIXTURES / f"{name}.h5")
        (shared_tmp_path / "part.xdmf").write_text(text.replace("compressed.h5", data))
    with pytest.raises(InputError, match=cause):
        dgfrac.read_mesh(shared_tmp_path / "part.xdmf")


def test_only_whole_numbers_are_tags(shared_tmp_path):
    domain = from_meshio(shared_tmp_path, [TRIANGLES], rock=[[0, 1]], porosity=[[0.3, 1.0]])
    assert np.array_equal(domain.cells(1), domain.cells(lambda x: x[0] < x[1]))
    assert domain.boundary_names == ("left", "right", "bottom", "top")


def test_ambiguous_tags_are_reported_and_left_out(shared_tmp_path):
    with pytest.warns(UserWarning, match="both 'rock' and 'part' use the tag 1"):
        domain = from_meshio(shared_tmp_path, [TRIANGLES], rock=[[1, 2]], part=[[0, 1]])
    with pytest.raises(InputError, match="Known tags: none"):
        domain.cells(1)


def test_mixed_cells_are_refused_by_name(shared_tmp_path):
    with pytest.raises(InputError, match="mixed cell shapes"):
        from_meshio(shared_tmp_path, [TRIANGLES, ("quad", [(0, 1, 2, 3)])])


@pytest.mark.serial
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("part.h5:", "other.h5:", "other.h5 does not exist"),
        ("mesh/geometry", "mesh/points", "lacks /Mesh/mesh/points"),
        ('Dimensions="4 2"', 'Dimensions="3 2"', "should have 6 numbers, but has 8"),
        ('Format="HDF"', 'Format="Binary"', "raw binary data"),
        ("PolyLine", "Polygon", "polygon cells"),
        ("Domain>", "Realm>", "0 arrays of coordinates"),
    ],
)
def test_faults_in_the_description_are_named(tmp_path, old, new, message):
    path = written(tmp_path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"part.xdmf cannot be used.*{message}"):
        dgfrac.read_mesh(path)


@pytest.mark.serial
@pytest.mark.parametrize(("name", "stride"), [("part.xdmf", 7), ("part.h5", 97)])
def test_a_file_that_is_cut_short_is_refused_or_still_whole(tmp_path, name, stride):
    path = written(tmp_path)
    data = (tmp_path / name).read_bytes().rstrip()
    lengths, refusals = range(0, len(data), stride), []
    for length in lengths:
        (tmp_path / name).write_bytes(data[:length])
        try:
            domain = dgfrac.read_mesh(path)
        except InputError as error:
            refusals.append(str(error))
        else:  # Only the result, which is written last, was lost.
            assert name == "part.h5"
            sizes = region_size(domain), region_size(domain, 7), boundary_size(domain, 7)
            assert sizes == pytest.approx((2, 0.5, 1))
    assert len(refusals) > len(lengths) / 2
    assert all("cut short" in each or "is empty" in each for each in refusals)

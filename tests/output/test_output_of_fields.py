"""Writing levels that have several fields, vectors or other elements."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

import dgfrac
from dgfrac.output import FieldWriter, Recorder
from tests.support.own_forms import setup
from tests.support.result_files import read_fields, read_table


def write_all(solution, folder, **columns):
    writers = FieldWriter(folder / "u.pvd"), Recorder(folder / "u.csv", **columns)
    for level in solution:
        for writer in writers:
            writer.write(level)
    MPI.COMM_WORLD.Barrier()
    return read_fields(folder / "u.pvd")[1][-1], read_table(folder / "u.csv")


def test_coupled_fields_are_written_by_name(shared_tmp_path):
    one = dgfrac.Problem(dgfrac.Caputo(1), diffusion=0, source=1, boundary={}, capacity=2)
    two = dgfrac.Problem(dgfrac.Caputo(1), diffusion=0, source=3, boundary={})
    solution = dgfrac.solve(dgfrac.Coupled(a=one, b=two), dgfrac.interval(0, 2, 4), [0, 1])
    grid, (header, rows) = write_all(solution, shared_tmp_path, probes=[1], stored=[None])
    assert header == ["t", "a x=1", "a stored", "b x=1", "b stored"]
    np.testing.assert_allclose(rows, [[1, 0.5, 2, 3, 6]])
    np.testing.assert_allclose(grid.point_data["a"], 0.5)
    np.testing.assert_allclose(grid.point_data["b"], 3)


def test_a_raviart_thomas_vector_and_a_constant_are_written_exactly(shared_tmp_path):
    parts = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    s = setup(dgfrac.rectangle((0, 0), (1, 1), (3, 3)), basix.ufl.mixed_element(parts))
    rate = ufl.as_vector([s.x[0] + 1, s.x[1], fem.Constant(s.mesh, 5.0)])
    form = dgfrac.Caputo(1)(ufl.inner(s.u, s.v) * ufl.dx) - ufl.inner(rate, s.v) * ufl.dx
    solution = dgfrac.solve(dgfrac.Variational(form, s.u), s.mesh, [0, 1])
    grid, (header, rows) = write_all(
        solution, shared_tmp_path, probes={"well": (0.2, 0.7)}, totals=[None]
    )
    assert header[1:] == [
        "u_0 well[0]", "u_0 well[1]", "u_0 total[0]", "u_0 total[1]", "u_1 well", "u_1 total",
    ]  # fmt: skip
    np.testing.assert_allclose(rows, [[1, 1.2, 0.7, 1.5, 0.5, 5, 5]])
    np.testing.assert_allclose(grid.point_data["u_0"], grid.points + np.array([1, 0, 0]), atol=1e-9)
    np.testing.assert_allclose(grid.point_data["u_1"], 5)

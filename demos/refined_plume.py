"""D^α u − κΔu + div(vu) = 0: the mesh follows a plume down a winding stream, for α = 0.9.

Each picture starts from the same 24 triangles, and asks for an error in space of 0.3%. The cells
gather in the plume, and along the tail that memory leaves behind it.
"""

from pathlib import Path

import numpy as np
import ufl
from matplotlib.collections import PolyCollection
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from mpi4py import MPI

import dgfrac

LENGTH, WIDTH = 3.0, 1.0
ENDS = (0.3, 0.9, 1.7)

PROBLEM = dgfrac.Problem(
    dgfrac.Caputo(0.9),
    diffusion=1e-3,
    velocity=lambda x: (1, 0.6 * ufl.cos(3 * x[0])),
    initial=lambda x: ufl.exp(-((x[0] - 0.25) ** 2 + (x[1] - 0.6) ** 2) / 0.07**2),
    boundary={"left": dgfrac.Inflow(0), "bottom": dgfrac.Dirichlet(0), "top": dgfrac.Dirichlet(0)},
)


def triangles(solution: dgfrac.Solution) -> np.ndarray:
    """The corners of all the cells that were reached."""
    mesh = solution.domain.mesh
    owned = mesh.geometry.dofmaps[0][: mesh.topology.index_map(2).size_local]
    return np.concatenate(mesh.comm.allgather(mesh.geometry.x[owned, :2]))


def draw(solutions: list[dgfrac.Solution], pixels: int) -> None:
    x, y = np.meshgrid(np.linspace(0, LENGTH, 3 * pixels), np.linspace(0, WIDTH, pixels))
    points = np.column_stack([x.ravel(), y.ravel()])
    maps = [each.sample(points).reshape(x.shape) for each in solutions]
    meshes = [triangles(each) for each in solutions]
    if MPI.COMM_WORLD.rank > 0:
        return
    figure = Figure(figsize=(11, 2 * len(solutions)), layout="constrained")
    rows = figure.subplots(len(solutions), 2, squeeze=False)
    for (left, right), solution, values, cells in zip(rows, solutions, maps, meshes, strict=True):
        scale = PowerNorm(0.6, 0, values.max(), clip=True)
        left.imshow(values, "magma", scale, extent=(0, LENGTH, 0, WIDTH), origin="lower")
        left.set_title(f"t = {solution.times[-1]:g}, u up to {values.max():.2f}", loc="left")
        right.add_collection(PolyCollection([*cells], facecolors="none", edgecolors="0.2", lw=0.3))
        right.set(xlim=(0, LENGTH), ylim=(0, WIDTH), aspect="equal")
        right.set_title(f"{len(cells):,} cells, error {solution.space_error:.2%}", loc="left")
    for axes in rows.flat:
        axes.set(xticks=[], yticks=[])
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/refined_plume.png", dpi=130)


def main(tolerance: float = 3e-3, ends: tuple[float, ...] = ENDS) -> list[dgfrac.Solution]:
    """Return the solution at each end time, on the mesh that it needs."""
    stream = dgfrac.rectangle((0, 0), (LENGTH, WIDTH), (6, 2))
    space = dgfrac.Refined(dgfrac.SIPG(2), tolerance)
    solutions = [
        dgfrac.solve(PROBLEM, stream, dgfrac.Adaptive(end, tolerance / 10), space=space)
        for end in ends
    ]
    draw(solutions, pixels=150)
    return solutions


if __name__ == "__main__":
    for solution in main():
        total = solution.total()[0]
        if MPI.COMM_WORLD.rank == 0:
            print(f"t = {solution.times[0]}: total {total:.5f}, error {solution.space_error:.1e}")

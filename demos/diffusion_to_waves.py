"""D^α u = u″: a bump spreads, and turns into two waves as the order α goes from 0.5 to 2.

Below order 1 the bump keeps a cusp where it began. At order 1 it diffuses. Above, it splits into
two crests that travel and flatten, and at order 2 they keep their shape.
"""

from pathlib import Path

import numpy as np
import ufl
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from mpi4py import MPI

import dgfrac

ORDERS, WIDTH = (0.5, 1.0, 1.5, 1.8, 2.0), 0.2
POINTS, TIMES = np.linspace(-3, 3, 301), np.linspace(0, 2, 101)


def spread(order: float, cells: int = 80) -> np.ndarray:
    """u[time, point], for a bump that starts at rest."""
    problem = dgfrac.Problem(
        dgfrac.Caputo(order), initial=lambda x: ufl.exp(-((x[0] / WIDTH) ** 2))
    )
    line, times = dgfrac.interval(-6, 6, cells), dgfrac.Adaptive(TIMES[-1], 1e-4)
    return dgfrac.solve(problem, line, times, space=dgfrac.SIPG(4), save_at=TIMES).sample(POINTS)


def draw(courses: dict[float, np.ndarray], path: Path) -> None:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    above, below = figure.subplots(
        2, len(courses), sharex=True, sharey="row", height_ratios=(2, 1), squeeze=False
    )
    for course, profile, (order, u) in zip(above, below, courses.items(), strict=True):
        colours = PowerNorm(0.5, 0, 1, clip=True)
        image = course.pcolormesh(POINTS, TIMES, u, norm=colours, cmap="magma", shading="gouraud")
        course.set_title(f"α = {order:g}")
        profile.plot(POINTS, u[len(TIMES) // 2])
        profile.set_xlabel("x")
    above[0].set_ylabel("t")
    below[0].set_ylabel("u at t = 1")
    figure.colorbar(image, ax=above, label="u", ticks=(0, 0.1, 0.25, 0.5, 1))
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    courses = {order: spread(order) for order in ORDERS}
    if MPI.COMM_WORLD.rank == 0:
        draw(courses, Path("results/diffusion_to_waves.png"))

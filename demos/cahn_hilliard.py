"""D^α c = Δμ, μ = c³ − c − ε²Δc on the unit square: a mixture separates, and its patches coarsen.

The form is the usual mixed one on continuous elements, with closed sides. μ has no derivative in
time, so it needs no initial value. With memory the mixture separates far sooner.
"""

from pathlib import Path

from mpi4py import MPI  # before DOLFINx, whose wheel needs it loaded

# isort: split
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from ufl import dx, grad, inner

import dgfrac

ORDERS, WIDTH = (1.0, 0.6), 0.03
TIMES = (0.003, 0.015, 0.05, 0.2)


def mixture(x: np.ndarray) -> np.ndarray:
    """An even mixture with small ripples, which are the same on any number of ranks."""
    heights = np.random.default_rng(1).normal(0, 0.02, (9, 9))
    heights[0, 0] = 0
    along_x, along_y = np.cos(np.pi * np.arange(9)[:, None] * x[:2, None])
    return np.sum(along_x * (heights @ along_y), axis=0)


def problem(order: float, square: dgfrac.Domain) -> dgfrac.Variational:
    element = basix.ufl.element("Lagrange", "quadrilateral", 1)
    space = fem.functionspace(square.mesh, basix.ufl.mixed_element([element, element]))
    u = fem.Function(space)
    u.sub(0).interpolate(mixture)
    (c, mu), (q, w) = ufl.split(u), ufl.TestFunctions(space)

    D = dgfrac.Caputo(order)
    F = D(c * q * dx) + inner(grad(mu), grad(q)) * dx
    F += (mu - c**3 + c) * w * dx - WIDTH**2 * inner(grad(c), grad(w)) * dx
    return dgfrac.Variational(F, u)


def draw(pictures: np.ndarray) -> None:
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    panels = figure.subplots(len(ORDERS), len(TIMES), subplot_kw={"xticks": [], "yticks": []})
    for row, order, series in zip(panels, ORDERS, pictures, strict=True):
        row[0].set_ylabel(f"α = {order:g}")
        for axes, picture in zip(row, series, strict=True):
            image = axes.imshow(picture, "RdBu_r", vmin=-1, vmax=1, origin="lower")
    for axes, t in zip(panels[0], TIMES, strict=True):
        axes.set_title(f"t = {t:g}")
    figure.colorbar(image, ax=panels, label="c", shrink=0.8)
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/cahn_hilliard.png", dpi=110)


def main(cells: int = 40) -> list[dgfrac.Solution]:
    """Return c for each order."""
    square = dgfrac.rectangle((0, 0), (1, 1), [cells] * 2, cell="quadrilateral")
    times = dgfrac.Adaptive(TIMES[-1], 1e-2)
    solutions = [
        dgfrac.solve(problem(order, square), square, times, save_at=TIMES).field(0)
        for order in ORDERS
    ]
    pixels = np.stack(np.meshgrid(*[np.linspace(0, 1, 3 * cells)] * 2), axis=-1)
    values = np.array([solution.sample(pixels.reshape(-1, 2)) for solution in solutions])
    if MPI.COMM_WORLD.rank == 0:
        draw(values.reshape(*values.shape[:2], *pixels.shape[:2]))
    return solutions


if __name__ == "__main__":
    main()

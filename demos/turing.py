"""Turing patterns on a periodic square, from Schnakenberg's kinetics with two orders.

The activator follows D^0.9 a = Δa + 0.1 − a + a²b, and the substrate D^0.7 b = 20Δb + 0.9 − a²b.
The even state a = 1, b = 0.9 is stable without diffusion. With it, small ripples grow into spots.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import dgfrac

TIMES = (10.0, 25.0, 100.0)


def problem(side: float) -> dgfrac.Coupled:
    return dgfrac.Coupled(
        a=dgfrac.Problem(
            dgfrac.Caputo(0.9),
            source=lambda a, b: 0.1 - a + a**2 * b,
            initial=dgfrac.Numeric(lambda x: 1 + ripples(x / side)),
        ),
        b=dgfrac.Problem(
            dgfrac.Caputo(0.7), diffusion=20, source=lambda a, b: 0.9 - a**2 * b, initial=0.9
        ),
    )


def ripples(x: np.ndarray) -> np.ndarray:
    """Small waves that fit the unit square, and are the same on any number of ranks."""
    random = np.random.default_rng(2)
    numbers, phases = random.integers(-5, 6, (40, 2)), random.uniform(0, 2 * np.pi, (40, 1))
    return 0.005 * np.cos(2 * np.pi * numbers @ x[:2] + phases).sum(axis=0)


def draw(pictures: dict[str, np.ndarray], side: float) -> None:
    figure = Figure(figsize=(8, 5), layout="constrained")
    panels = figure.subplots(2, len(TIMES), subplot_kw={"xticks": [], "yticks": []})
    for row, (label, series) in zip(panels, pictures.items(), strict=True):
        scale = {"vmin": series.min(), "vmax": series.max(), "extent": (0, side, 0, side)}
        for axes, picture in zip(row, series, strict=True):
            image = axes.imshow(picture, "magma", origin="lower", **scale)
        figure.colorbar(image, ax=row, label=label, shrink=0.9)
    for axes, t in zip(panels[0], TIMES, strict=True):
        axes.set_title(f"t = {t:g}")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/turing.png", dpi=100)


def main(cells: int = 20, side: float = 40.0, degree: int = 2) -> dgfrac.Solution:
    square = dgfrac.rectangle(
        (0, 0), (side, side), (cells, cells), cell="quadrilateral", periodic=True
    )
    times, space = dgfrac.Adaptive(TIMES[-1], 1e-2), dgfrac.SIPG(degree)
    solution = dgfrac.solve(problem(side), square, times, space=space, save_at=TIMES)

    pixels = np.stack(np.meshgrid(*[np.linspace(0, side, 8 * cells)] * 2), axis=-1)
    pictures = {
        label: solution.field(name).sample(pixels.reshape(-1, 2)).reshape(-1, *pixels.shape[:2])
        for name, label in [("a", "activator, order 0.9"), ("b", "substrate, order 0.7")]
    }
    if square.comm.rank == 0:
        draw(pictures, side)
    return solution


if __name__ == "__main__":
    main()

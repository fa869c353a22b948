"""Pictures of solutions in one and two dimensions."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import basix
import numpy as np

from dgfrac.arrays import Array
from dgfrac.driver.level import Level
from dgfrac.driver.solution import Solution
from dgfrac.errors import InputError
from dgfrac.files.escape import plot_text
from dgfrac.files.figures import PICTURES, blank_figure, write_once
from dgfrac.files.text import FilePath
from dgfrac.output.lattice import Lattice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_LEVELS = {1: 8, 2: 6}
"""In a picture, by dimension."""

_PIECES = {1: 1000, 2: 8000}  # into which a coarse mesh is cut, so that its polynomials show
_LONGEST_TRUE_SHAPE = 8.0  # of a 2D domain, as the ratio of its sides


def plot(
    result: Solution | Level | Sequence[Level],
    path: FilePath | None = None,
    *,
    name: str = "u",
    title: str = "",
) -> "Figure":
    """Draw u cell by cell, with its jumps: curves in 1D, and maps in 2D. Collective.

    Of many levels it shows 8 curves or 6 maps, spread evenly by their number.

    Args:
        result: A solution, a level, or a list of levels.
        path: A .png, .pdf, .svg or .eps file to write.
        name: What to call u.
        title: A line above the picture. Like `name` it is shown as typed, not as TeX.

    Returns:
        A Matplotlib figure, on every rank.
    """
    levels = _levels(result)
    mesh = levels[0].origin.mesh
    dim = mesh.topology.dim
    if dim not in MOST_LEVELS:
        raise InputError("plot draws 1D and 2D solutions. In 3D, use FieldWriter and ParaView.")
    levels = spread(levels, MOST_LEVELS[dim])
    figure, label = blank_figure(), plot_text(str(name))
    (_curves if dim == 1 else _maps)(figure, levels, label)
    if title:
        figure.suptitle(plot_text(str(title)))
    if path is not None:
        write_once(path, PICTURES, figure.savefig, mesh.comm)
    return figure


def spread[T](items: Sequence[T], most: int) -> list[T]:
    """At most so many items, evenly spaced from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(len(items), most))
    return [items[place] for place in places.round().astype(int)]


def _levels(result: object) -> list[Level]:
    levels: list[Any] = list(result) if isinstance(result, Solution | list | tuple) else [result]
    if not levels or not all(isinstance(level, Level) for level in levels):
        raise InputError(
            "plot needs a Level, or a Solution or list that holds at least one, not "
            f"{type(result).__name__ if levels else 'an empty one'}."
        )
    if len({level.origin.mesh.topology.dim for level in levels}) > 1:
        raise InputError("The levels in one plot must have the same dimension.")
    return levels


def _sampled(level: Level) -> tuple[Array, Array, Array]:
    """The reference points, and for all cells the points and the values, on every rank."""
    origin = level.origin
    mesh, dim = origin.mesh, origin.mesh.topology.dim
    room = (_PIECES[dim] / mesh.topology.index_map(dim).size_global) ** (1 / dim)
    divisions = max(math.ceil(room), min(origin.degree, math.ceil(4 * room)))
    even = basix.LatticeType.equispaced
    reference = basix.create_lattice(mesh.basix_cell(), divisions, even, True)
    lattice = Lattice(origin.space, reference)
    points, values = mesh.comm.bcast((lattice.points, lattice.values(level)))
    return reference, points, values


def _curves(figure: "Figure", levels: list[Level], label: str) -> None:
    from matplotlib import colormaps

    axes = figure.add_subplot()
    colours = colormaps["viridis"](np.linspace(0, 0.88, len(levels)))
    for level, colour in zip(levels, colours, strict=True):
        _, points, values = _sampled(level)
        apart = np.pad([points[..., 0], values], [(0, 0), (0, 0), (0, 1)], constant_values=np.nan)
        axes.plot(*apart.reshape(2, -1), color=colour, label=f"t = {level.t:.4g}")
    axes.set(xlabel="x", ylabel=label)
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.set_size_inches(6.8, 4.2)


def _maps(figure: "Figure", levels: list[Level], label: str) -> None:
    from matplotlib.colors import Normalize
    from matplotlib.tri import Triangulation

    samples = [_sampled(level) for level in levels]
    width, height = np.ptp(samples[0][1], axis=(0, 1))
    true_shape = 1 / _LONGEST_TRUE_SHAPE <= height / width <= _LONGEST_TRUE_SHAPE
    aspect = height / width if true_shape else 0.6
    widest = 3 if aspect > 0.7 and len(levels) != 4 else 2
    columns = min(len(levels), widest)
    rows = math.ceil(len(levels) / columns)
    side = (4.8 if columns == 1 else 7.6 / columns) / max(aspect, 1)
    figure.set_size_inches(columns * (side + 0.3) + 1.4, rows * (side * aspect + 0.4) + 0.7)
    grid: Any = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    scale = Normalize(min(s[2].min() for s in samples), max(s[2].max() for s in samples))
    panels = list(grid.flat[: len(levels)])
    for axes in grid.flat[len(levels) :]:
        axes.remove()
    for number, (reference, points, values) in enumerate(samples):
        first = len(reference) * np.arange(len(points))
        triangles = Triangulation(*reference.T).triangles + first[:, None, None]
        pieces = Triangulation(
            points[..., 0].ravel(), points[..., 1].ravel(), triangles.reshape(-1, 3)
        )
        axes = panels[number]
        image = axes.tripcolor(
            pieces, values.ravel(), shading="gouraud", norm=scale, rasterized=True
        )
        axes.set(title=f"t = {levels[number].t:.4g}", aspect="equal" if true_shape else "auto")
        axes.margins(0)
        if number + columns >= len(levels):
            axes.set_xlabel("x")
            axes.tick_params(labelbottom=True)
        if number % columns == 0:
            axes.set_ylabel("y")
    figure.colorbar(image, ax=panels, label=label)

"""Pictures of solutions in one and two dimensions, and of curves in time."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import basix
import numpy as np

from dgfrac.arrays import Array
from dgfrac.driver.level import Level
from dgfrac.driver.solution import Solution
from dgfrac.errors import InputError
from dgfrac.files.axes import AxisStyle, line_style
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
_LOG_RANGE = 1e-6  # of the largest value: the least that logarithmic colours tell apart
_MOST_CURVES = 10  # as many as there are colours
_MOST_MARKED_POINTS = 30
_LONGEST_LABEL = 30


def plot(
    result: Solution | Level | Sequence[Level],
    path: FilePath | None = None,
    *,
    name: str = "u",
    title: str = "",
    scales: Mapping[str, str] | None = None,
    labels: Mapping[str, str] | None = None,
) -> "Figure":
    """Draw u cell by cell, with its jumps: curves in 1D, and maps in 2D. Collective.

    Of many levels it shows 8 curves or 6 maps, spread evenly by their number.

    Args:
        result: A solution, a level, or a list of levels.
        path: A .png, .pdf, .svg or .eps file to write.
        name: What to call u.
        title: A line above the picture. Like `name` it is shown as typed, not as TeX.
        scales: "linear", "log" or "auto" for "x" and "u". Left to itself, x is logarithmic on an
            interval whose cells span decades, and u is linear.
        labels: The text at the axes "x", "y" and "u".

    Returns:
        A Matplotlib figure, on every rank.
    """
    levels = _levels(result)
    mesh = levels[0].origin.mesh
    dim = mesh.topology.dim
    if dim not in MOST_LEVELS:
        raise InputError("plot draws 1D and 2D solutions. In 3D, use FieldWriter and ParaView.")
    levels = spread(levels, MOST_LEVELS[dim])
    figure, style = blank_figure(), AxisStyle(scales, labels)
    draw = _curves if dim == 1 else _maps
    draw(figure, levels, style, style.label("u", name))
    if title:
        figure.suptitle(plot_text(str(title)))
    if path is not None:
        write_once(path, PICTURES, figure.savefig, mesh.comm)
    return figure


def plot_history(
    times: Array,
    curves: Mapping[str, Array],
    *,
    name: str = "u",
    title: str = "",
    scales: Mapping[str, str] | None = None,
    labels: Mapping[str, str] | None = None,
) -> "Figure":
    """Draw at most 10 named curves in time. The axes "t" and "u" follow what they span."""
    figure, style = blank_figure(), AxisStyle(scales, labels)
    axes, names = figure.add_subplot(), spread(list(curves), _MOST_CURVES)
    logarithmic = style.is_logarithmic("t", times)
    shown = times > 0 if logarithmic else np.full(len(times), True)
    for index, label in enumerate(names):
        look = line_style(index, len(names))
        if len(times) <= _MOST_MARKED_POINTS:
            look |= {"marker": "o", "markersize": 1 + 2 * look["linewidth"]}
        short = label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…"
        axes.plot(times[shown], curves[label][shown], label=plot_text(short), **look)
    axes.set(xlabel=style.label("t"), ylabel=style.label("u", name), title=plot_text(title))
    axes.set_xscale("log" if logarithmic else "linear")
    style.scale_values(axes, [curves[label][shown] for label in names])
    some = f"{len(names)} of {len(curves)}" if len(names) < len(curves) else None
    _add_legend(figure, some)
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


def _curves(figure: "Figure", levels: list[Level], style: AxisStyle, label: str) -> None:
    from matplotlib import colormaps

    axes = figure.add_subplot()
    colours = colormaps["viridis"](np.linspace(0, 0.88, len(levels)))
    samples = [_sampled(level) for level in levels]
    for index, (_, points, values) in enumerate(samples):
        apart = np.pad([points[..., 0], values], [(0, 0), (0, 0), (0, 1)], constant_values=np.nan)
        # Dashes would start anew in each cell, so only the width tells equal curves apart.
        width = line_style(index, len(levels))["linewidth"]
        time = f"t = {levels[index].t:.4g}"
        axes.plot(*apart.reshape(2, -1), color=colours[index], linewidth=width, label=time)
    axes.set(xlabel=style.label("x"), ylabel=label)
    if style.is_logarithmic("x", samples[0][1][:, 0, 0]):
        axes.set_xscale("log")
    if style.scales.get("u") == "log":
        style.scale_values(axes, np.concatenate([values.ravel() for *_, values in samples]))
    _add_legend(figure)


def _add_legend(figure: "Figure", title: str | None = None) -> None:
    (axes,) = figure.axes
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, title=title, handlelength=3)
    figure.set_size_inches(6.8, 4.2)


def _maps(figure: "Figure", levels: list[Level], style: AxisStyle, label: str) -> None:
    from matplotlib.colors import LogNorm, Normalize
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
    if style.scales.get("u") == "log" and (largest := scale.vmax or 0) > 0:
        least = max(scale.vmin or 0, _LOG_RANGE * largest)
        scale = LogNorm(least, largest)
        samples = [(*where, np.maximum(values, least)) for *where, values in samples]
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
            axes.set_xlabel(style.label("x"))
            axes.tick_params(labelbottom=True)
        if number % columns == 0:
            axes.set_ylabel(style.label("y"))
    figure.colorbar(image, ax=panels, label=label)

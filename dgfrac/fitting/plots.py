"""The picture of a fit: data and curves above, residuals below."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dgfrac.arrays import Array
from dgfrac.files.figures import PICTURES, blank_figure, write_once
from dgfrac.files.text import FilePath
from dgfrac.fitting.forward import TRIAL_FAILURES, Forward
from dgfrac.fitting.measurements import Measurements
from dgfrac.fitting.misfit import Misfit
from dgfrac.model.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SERIES, _CURVE_POINTS = 8, 300
_WIDE_RANGE = 30  # from first to last time, beyond which a tail is drawn on two logarithmic axes


class Curve(NamedTuple):
    """One fitted model."""

    label: str
    problem: Problem
    fitted: Array
    residuals: Array


class Layout(NamedTuple):
    """Which column of (t, x, y, z) runs along the axis, and the rows of each series."""

    table: Array
    along: int
    series: list[Any]
    logarithmic: bool

    def label(self, rows: Any) -> str:
        place = enumerate(self.table[rows[0]])
        return ", ".join(f"{'txyz'[k]} = {entry:.6g}" for k, entry in place if k != self.along)


def plot_curves(
    forward: Forward, misfit: Misfit, curves: Sequence[Curve], path: FilePath | None
) -> "Figure":
    """Draw curves in time, or profiles, or for scattered data fitted against measured values."""
    figure = blank_figure()
    figure.set_size_inches(6.4, 5.2)
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    if layout := _layout(misfit):
        _draw_series(above, below, forward, layout, curves)
    else:
        _draw_scattered(above, below, misfit, curves)
    if misfit.logarithmic:
        above.set(yscale="log", ylim=(misfit.measured.min() / 3, misfit.measured.max() * 2))
    below.axhline(0, color="black", linewidth=0.6)
    below.set_ylabel("ln(measured/fit)" if misfit.logarithmic else "measured − fit")
    above.legend(fontsize="small")
    if path is not None:
        write_once(path, PICTURES, figure.savefig, forward.domain.comm)
    return figure


def _layout(misfit: Misfit) -> Layout | None:
    """The way to split the data into the fewest series, if that is few enough."""
    table, layouts = np.column_stack([misfit.data.t, misfit.data.points]), []
    for along in range(table.shape[1]):
        places, labels = np.unique(np.delete(table, along, 1), axis=0, return_inverse=True)
        if len(places) <= _MOST_SERIES:
            series = [np.flatnonzero(labels.ravel() == k) for k in range(len(places))]
            wide = 0 < _WIDE_RANGE * table[:, along].min() < table[:, along].max()
            layouts.append(Layout(table, along, series, misfit.logarithmic and wide and not along))
    return min(layouts, key=lambda layout: len(layout.series), default=None)


def _draw_series(
    above: Any, below: Any, forward: Forward, layout: Layout, curves: Sequence[Curve]
) -> None:
    data, axis = forward.data, layout.table[:, layout.along]
    for k, rows in enumerate(layout.series):
        errors = None if data.sigma is None else data.sigma[rows]
        dots = {"fmt": "o", "markersize": 3, "elinewidth": 0.6, "color": f"C{k}"}
        above.errorbar(axis[rows], data.value[rows], errors, label=layout.label(rows), **dots)
    for curve, dashes, marker in zip(curves, ("-", "--"), "ox", strict=False):
        lines = _lines(forward, layout, curve)
        for k, (rows, line) in enumerate(zip(layout.series, lines, strict=True)):
            color = f"C{k}" if len(lines) > 1 or dashes == "-" else "C1"
            above.plot(*line, dashes, color=color, linewidth=1.1)
            below.plot(axis[rows], curve.residuals[rows], marker, color=color, markersize=3)
        key = "gray" if len(lines) > 1 else color
        above.plot([], [], dashes, color=key, linewidth=1.1, label=curve.label)
    above.set_ylabel("flux-averaged value" if forward.quantity == "flux" else "value")
    below.set(xlabel="txyz"[layout.along], xscale="log" if layout.logarithmic else "linear")


def _lines(forward: Forward, layout: Layout, curve: Curve) -> list[tuple[Array, Array]]:
    """The model along each series."""
    axis = layout.table[:, layout.along]
    dense = np.repeat(layout.table[[rows[0] for rows in layout.series], None], _CURVE_POINTS, 1)
    spaced = np.geomspace if layout.logarithmic else np.linspace
    dense[..., layout.along] = spaced(axis.min(), axis.max(), _CURVE_POINTS)
    columns = dict(zip("txyz", np.moveaxis(dense, 2, 0), strict=False))
    everywhere = replace(forward, data=Measurements(value=0 * dense[..., 0], **columns))
    try:
        with warnings.catch_warnings(action="ignore"):  # the fit has given them
            values = everywhere.solve(curve.problem).reshape(-1, _CURVE_POINTS)
    except TRIAL_FAILURES:  # A profile may cross a hole in the domain: join the fitted values.
        ordered = [rows[np.argsort(axis[rows])] for rows in layout.series]
        return [(axis[rows], curve.fitted[rows]) for rows in ordered]
    return list(zip(dense[..., layout.along], values, strict=True))


def _draw_scattered(above: Any, below: Any, misfit: Misfit, curves: Sequence[Curve]) -> None:
    measured, ends = misfit.data.value, [misfit.measured.min(), misfit.measured.max()]
    above.plot(ends, ends, color="black", linewidth=0.6)
    for curve, marker in zip(curves, "ox", strict=False):
        above.plot(measured, curve.fitted, marker, markersize=3, label=curve.label)
        below.plot(measured, curve.residuals, marker, markersize=3)
    above.set(ylabel="fitted", xscale="log" if misfit.logarithmic else "linear")
    below.set_xlabel("measured")

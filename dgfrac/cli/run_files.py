"""The tables, fields and pictures that `dgfrac run` writes."""

import csv
from itertools import chain
from pathlib import Path

import numpy as np

from dgfrac.cases.case import Case
from dgfrac.driver.checkpoints.journal import SUFFIX
from dgfrac.driver.level import Level
from dgfrac.driver.origin import Origin
from dgfrac.files.atomic import UNFINISHED
from dgfrac.files.escape import plot_text
from dgfrac.files.figures import PICTURES, blank_figure, write_once
from dgfrac.output.fields import FieldWriter
from dgfrac.output.plots import MOST_LEVELS, plot, spread
from dgfrac.output.recorder import Recorder
from dgfrac.time.step import SAME_TIME

SUMMARY, CHECKPOINT = "summary.json", "checkpoint.npz"

_AXIS_LABELS = {"probes": "u", "totals": "integral of u", "fluxes": "outward flux"}
_MOST_CURVES = 10  # as many as there are colours
_MOST_MARKED_POINTS = 30
_LONGEST_LABEL = 30

PATTERNS = (
    SUMMARY,
    CHECKPOINT,
    CHECKPOINT + SUFFIX,
    *(name + UNFINISHED for name in (SUMMARY, CHECKPOINT)),
    *(f"{table}.{kind}" for table in _AXIS_LABELS for kind in ("csv", "png")),
    "solution.png",
    "fields.pvd",
    "fields/level_[0-9]*.vtu",
)


class RunFiles:
    """Writes each output time as it comes, and draws at the end. Collective.

    Attributes:
        settings: What has to stay the same for the files to be continued.
    """

    def __init__(self, case: Case, folder: Path, end: float) -> None:
        output, domain = case.output, case.domain()
        self._folder, self._comm, self._title = folder, domain.comm, case.path.stem
        self._plots = output.plots
        regions, boundaries = domain.region_names, domain.boundary_names
        self._writers: list[Recorder | FieldWriter] = [
            Recorder(folder / "probes.csv", probes=output.probes),
            Recorder(folder / "totals.csv", totals=[None, *regions]),
            Recorder(folder / "fluxes.csv", fluxes=[None, *boundaries]),
        ]
        if output.fields:
            self._writers.append(FieldWriter(folder / "fields.pvd"))
        self.settings = {
            "probes": [[label, *point] for label, point in output.probes.items()],
            "names of the regions": list(regions),
            "names of the boundaries": list(boundaries),
            "setting output.fields": output.fields,
        }
        most = MOST_LEVELS.get(domain.mesh.topology.dim, 0) if output.plots else 0
        times = np.linspace(0, end, most).tolist() if output.times == "all" else output.times
        self._pictured = np.array(spread(times, most))

    def begin(self, origin: Origin) -> None:
        """Start the files, or cut them back to the checkpoint."""
        for writer in self._writers:
            writer.begin(origin)

    def write(self, level: Level, kept: list[Level]) -> None:
        """Write a level, and add it to `kept` if the picture of the solution will show it."""
        for writer in self._writers:
            writer.write(level)
        passed = np.array([kept[-1].t if kept else -1.0, level.t]) * (1 + SAME_TIME)
        before, now = self._pictured.searchsorted(passed, side="right")
        if now > before:
            kept.append(level)

    def draw(self, kept: list[Level]) -> None:
        if kept and self._plots:
            plot(kept, self._folder / "solution.png", title=self._title)
        for table in _AXIS_LABELS if self._plots else ():
            write_once(self._folder / f"{table}.png", PICTURES, self._draw_table, self._comm)

    def _draw_table(self, picture: Path) -> None:
        """Draw from the file, which also holds the rows from before a break."""
        table = picture.with_suffix(".csv")
        with table.open(encoding="utf-8", errors="replace", newline="") as file:
            _, *labels = next(csv.reader(file))
            columns = spread(range(1, len(labels) + 1), _MOST_CURVES)
            if not columns or not (first := file.readline()):
                return
            rows = chain([first], file)
            t, *curves = np.loadtxt(rows, delimiter=",", usecols=[0, *columns], ndmin=2).T
        figure = blank_figure()
        figure.set_size_inches(6.8, 4.2)
        axes = figure.add_subplot()
        marker = "o" if len(t) <= _MOST_MARKED_POINTS else ""
        for column, curve in zip(columns, curves, strict=True):
            label = labels[column - 1]
            label = label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "…"
            axes.plot(t, curve, marker=marker, markersize=4, label=plot_text(label))
        axes.set(xlabel="t", ylabel=_AXIS_LABELS[table.stem], title=plot_text(self._title))
        axes.grid(alpha=0.3)
        some = f"{len(columns)} of {len(labels)}" if len(columns) < len(labels) else None
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, title=some)
        figure.savefig(picture)

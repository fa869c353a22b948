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
from dgfrac.files.figures import PICTURES, write_once
from dgfrac.output.fields import FieldWriter
from dgfrac.output.plots import MOST_LEVELS, plot, plot_history, spread
from dgfrac.output.recorder import Recorder
from dgfrac.time.step import SAME_TIME

SUMMARY, CHECKPOINT = "summary.json", "checkpoint.npz"

_AXIS_LABELS = {
    "probes": "u",
    "totals": "integral of u",
    "stored": "stored amount",
    "fluxes": "outward flux",
}
_MOST_CURVES = 10  # as many as there are colours

PATTERNS = (
    SUMMARY,
    CHECKPOINT,
    CHECKPOINT + SUFFIX,
    *(name + UNFINISHED for name in (SUMMARY, CHECKPOINT)),
    *(f"{table}.{kind}" for table in _AXIS_LABELS for kind in ("csv", "png")),
    "solution.png",
    "solution-*.png",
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
        self._plots, self._scales, self._labels = output.plots, output.scales, output.labels
        self._fields = case.fields
        self._tables = [name for name in _AXIS_LABELS if name != "stored" or case.has_storage]
        regions, boundaries = domain.region_names, domain.boundary_names
        self._writers: list[Recorder | FieldWriter] = [
            Recorder(folder / "probes.csv", probes=output.probes),
            Recorder(folder / "totals.csv", totals=[None, *regions]),
            Recorder(folder / "fluxes.csv", fluxes=[None, *boundaries]),
        ]
        if case.has_storage:
            self._writers.append(Recorder(folder / "stored.csv", stored=[None, *regions]))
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
        if not self._plots:
            return
        pictures = {
            f"solution-{name}": [level.field(name) for level in kept] for name in self._fields
        }
        for name, levels in (pictures or {"solution": kept}).items():
            if levels:
                path = self._folder / f"{name}.png"
                plot(levels, path, title=self._title, scales=self._scales, labels=self._labels)
        for table in self._tables:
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
        title = self._title
        if len(columns) < len(labels):
            title += f" ({len(columns)} of {len(labels)} columns)"
        named = {labels[column - 1]: curve for column, curve in zip(columns, curves, strict=True)}
        axis_labels = dict(self._labels)
        if table.stem != "probes":  # The others are not in the units of u.
            axis_labels.pop("u", None)
        name = _AXIS_LABELS[table.stem]
        figure = plot_history(
            t, named, name=name, title=title, scales=self._scales, labels=axis_labels
        )
        figure.savefig(picture)

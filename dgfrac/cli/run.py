"""`dgfrac run`: solve a case, and write its results."""

import json
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

from dgfrac.cases.case import Case
from dgfrac.cli.painter import Painter
from dgfrac.cli.results import Results, versions
from dgfrac.cli.run_files import CHECKPOINT, PATTERNS, SUMMARY, RunFiles
from dgfrac.driver.checkpoints.checkpoint import Checkpoint, interval
from dgfrac.driver.checkpoints.checkpointer import Checkpointer
from dgfrac.driver.checkpoints.signals import Signals
from dgfrac.driver.level import Level
from dgfrac.driver.run import Run
from dgfrac.errors import InputError, SolveError
from dgfrac.parallel import collectively

_FIRST_REPORT, _LONGEST_SILENCE = 5.0, 300.0  # seconds


def run(
    case: Case,
    out: Path,
    *,
    force: bool,
    resume: bool,
    checkpoint_every: str | None,
    painter: Painter,
) -> int:
    """Return the exit status, or raise what the command should report. Collective."""
    interval("--checkpoint-every", checkpoint_every)
    domain = case.domain()
    results = Results(out, "run", PATTERNS, domain.comm)
    with closing(results):
        results.lock()
        earlier, has_checkpoint = _earlier_run(results)
        going_on = resume and has_checkpoint
        if resume:
            checkpoint_every = checkpoint_every or earlier.get("checkpoint_every")
        if not going_on:
            again = resume and earlier.get("case") == case.settings
            if again and earlier.get("status") == "finished" and not force:
                _say(results, f"The run in {out} has already finished.")
                results.finish()
                return 0
            if resume and earlier and not again:
                _say(results, f"The results in {out} belong to another case.")
            unfinished = has_checkpoint and earlier.get("status") != "finished"
            results.claim(
                force=force or again, otherwise="--resume to go on, " if unfinished else ""
            )
            if resume:
                _say(results, f"{out} holds no checkpoint, so the run starts from t = 0.")
        checkpoint = Checkpoint(out / CHECKPOINT, every=checkpoint_every, resume=going_on)
        choices = case.space, case.scheme, case.output.times, case.petsc_options
        with Run(case.problem(), domain, case.times, *choices) as solver:
            files = RunFiles(case, out, solver.end, painter)
            return _Job(case, results, files, solver, checkpoint).carry_out()


class _Job:
    """One process's share of a run: from the start or the checkpoint, to the end or a break."""

    def __init__(
        self, case: Case, results: Results, files: RunFiles, solver: Run, checkpoint: Checkpoint
    ) -> None:
        self._case, self._results, self._run, self._checkpoint = case, results, solver, checkpoint
        self._files = files
        self._checkpointer = Checkpointer(solver, checkpoint, "dgfrac run", self._files.settings)
        self._began, self._start = time.monotonic(), solver.time
        self._unknowns = solver.unknowns

    def carry_out(self) -> int:
        results, run = self._results, self._run
        verb = f"Going on from t = {self._start:.6g}" if self._start else "Solving"
        _say(results, f"{verb} to t = {run.end:.6g}, with {self._unknowns:,} unknowns.")
        try:
            self._step_to_end()
        except (KeyboardInterrupt, SystemExit):
            if (stop := self._checkpointer.stopped_by) is None:
                raise
            self._summarize("interrupted", f"Stopped by {stop.name}.")
            _say(
                results,
                f"Stopped by {stop.name} at t = {run.time:.6g}, and saved in "
                f"{self._checkpoint.path}. Add --resume to go on.",
            )
            results.comm.Barrier()  # A launcher may kill rank 0 as soon as another rank has left.
            return 128 + stop
        self._summarize("finished")
        results.finish()
        steps = "1 step" if run.stats.steps == 1 else f"{run.stats.steps:,} steps"
        seconds = time.monotonic() - self._began
        _say(results, f"Finished {steps} in {seconds:.1f} s. See {results.folder}.")
        return 0

    def _step_to_end(self) -> None:
        with closing(self._checkpointer.batches(progress=True)) as batches:
            # Some bad input shows only in the first step. Until then the folder is left alone.
            opening = [next(batches)]
            try:
                opening += islice(batches, 1)
            except SolveError as error:
                if not self._checkpoint.resume and self._results.present():
                    raise
                self._write(_then_raising(opening, error))
            self._write(chain(opening, batches))

    def _write(self, batches: Iterable[list[Level]]) -> None:
        if not self._checkpoint.resume:
            self._results.begin()
        self._summarize("running")
        try:
            self._files.begin(self._run.origin)
            for batch in self._reporting(batches):
                for level in batch:
                    self._files.write(level, self._checkpointer.kept)
            with Signals() as late:  # Finishing is now quicker than saving.
                self._files.begin_drawing(self._checkpointer.kept)
                self._files.end_drawing()
                late.pending = 0
        except (InputError, SolveError, OSError) as error:  # which all ranks raise together
            self._record_failure(error)
            raise

    def _record_failure(self, error: Exception) -> None:
        """Leave what there is, and say so, without hiding the error. The disk may be full."""
        with suppress(OSError):
            self._summarize("failed", str(error))
        if not isinstance(error, OSError):
            with suppress(OSError, InputError):
                self._files.begin_drawing(self._checkpointer.kept)
                self._files.end_drawing()
        results = self._results
        message = f"The output so far is in {results.folder}."
        if results.replaced.exists():
            message += f" Earlier results are in {results.replaced}."
        _say(results, message)

    def _reporting(self, batches: Iterable[list[Level]]) -> Iterator[list[Level]]:
        """Where there is no terminal for a bar, as under mpirun, print a line now and then."""
        run, due = self._run, _FIRST_REPORT
        if sys.stderr.isatty():
            yield from batches
            return
        total = "" if run.fixed is None else f" of {len(run.fixed) - 1:,}"
        for batch in batches:
            yield batch
            if (spent := time.monotonic() - self._began) > due:
                due = spent + min(spent, _LONGEST_SILENCE)
                step = f"step {run.stats.steps:,}{total}"
                _say(self._results, f"t = {run.time:.6g} at {step}, after {spent:.0f} s")

    def _summarize(self, status: str, message: str | None = None) -> None:
        run = self._run
        summary = {
            "status": status,
            "message": message,
            "time": run.time,
            "case_file": self._case.path,
            "case": self._case.settings,
            "scheme": {"name": type(run.scheme).__name__, "stages": run.scheme.stages},
            "unknowns": self._unknowns,
            "stats": run.stats,
            "ranks": self._results.comm.size,
            "seconds": round(time.monotonic() - self._began, 3),
            "resumed_at": self._start or None,
            "checkpoint_every": self._checkpoint.every,
            "versions": versions(),
        }
        self._results.write_json(SUMMARY, summary)


def _then_raising[T](items: Iterable[T], error: Exception) -> Iterator[T]:
    yield from items
    raise error


def _earlier_run(results: Results) -> tuple[dict[str, Any], bool]:
    """The summary in the folder, as far as it can be read, and whether a checkpoint is there."""
    summary, has_checkpoint = {}, False
    with collectively(results.comm):
        if results.comm.rank == 0:
            has_checkpoint = (results.folder / CHECKPOINT).exists()
            with suppress(OSError, ValueError, TypeError):
                summary = dict(json.loads((results.folder / SUMMARY).read_bytes()))
    return results.comm.bcast((summary, has_checkpoint))


def _say(results: Results, text: str) -> None:
    if results.comm.rank == 0:
        with suppress(OSError):  # A log that is full or closed must not end the run.
            print(text, flush=True)

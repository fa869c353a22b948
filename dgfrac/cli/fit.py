"""`dgfrac fit`: fit a case's free parameters to a data file, and write the result."""

import warnings
from argparse import Namespace
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from dgfrac.cases.case import Case, load_case
from dgfrac.cases.faults import in_case_terms
from dgfrac.cases.reports import FitSettings
from dgfrac.cli.results import Results, versions
from dgfrac.files.atomic import replacing
from dgfrac.files.escape import csv_row
from dgfrac.fitting import fit as fitting
from dgfrac.fitting.measurements import Measurements
from dgfrac.fitting.result import Fit
from dgfrac.parallel import collectively

NUMBERS, REPORT, TABLE, PICTURE = "fit.json", "fit.txt", "fit.csv", "fit.png"


def command(arguments: Namespace) -> int:
    """Return the exit status, or raise what the command should report. Collective."""
    case = load_case(arguments.case, arguments.overrides)
    case.check_for_fit()
    (data,) = arguments.data if isinstance(arguments.data, list) else [arguments.data]
    with in_case_terms(case):
        return fit(case, data, arguments.out, force=arguments.force)


def fit(case: Case, data: Path, out: Path, *, force: bool) -> int:
    """Return the exit status, or raise what the command should report. Collective."""
    domain, settings = case.domain(), case.fit
    assert settings is not None
    with closing(Results(out, "fit", [NUMBERS, REPORT, TABLE, PICTURE], domain.comm)) as results:
        results.lock()
        results.claim(force=force)
        measured = _read(data, settings, results)
        _say(results, measured.report)
        with warnings.catch_warnings(action="ignore", category=fitting.FitWarning):
            result = fitting.fit(  # The report repeats the warnings.
                lambda **values: case.problem(values),
                domain,
                measured,
                case.free,
                times=case.times,
                space=case.space,
                scheme=case.scheme,
                residuals=settings.residuals,
                quantity=settings.quantity,
                compare_classical=settings.compare_classical,
                petsc_options=case.petsc_options,
            )
        _say(results, f"\n{result}\n")
        results.begin()
        account = {"file": data, "rows": len(measured), "skipped": measured.skipped}
        context = {"data": account, "case_file": case.path, "case": case.settings}
        results.write_json(NUMBERS, {**_numbers(result), **context, "versions": versions()})
        _write(results, REPORT, f"{measured.report}\n\n{result}\n")
        _write(results, TABLE, _table(measured, result))
        if case.output.plots:
            result.plot(out / PICTURE)
        results.finish()
        _say(results, f"See {out}.")
    return 0


def _read(path: Path, settings: FitSettings, results: Results) -> Measurements:
    """Read on one rank, since the file may be a pipe."""
    measured = None
    with collectively(results.comm):
        if results.comm.rank == 0:
            position = dict(zip("xyz", settings.position or (), strict=False))
            columns: dict[str, Any] = {**settings.columns, **position}
            measured = Measurements.read(
                path, **columns, sheet=settings.sheet, decimal=settings.decimal
            )
    return results.comm.bcast(measured)


def _numbers(result: Fit) -> dict[str, Any]:
    names = list(result.values)
    return {
        "parameters": {
            name: {"value": result.values[name], "stderr": result.stderr[name]} for name in names
        },
        "rms": result.rms,
        "aic": result.aic,
        "correlation": {
            name: dict(zip(names, row, strict=True))
            for name, row in zip(names, result.correlation, strict=True)
        },
        "converged": result.converged,
        "warnings": result.warnings,
        "solves": result.solves,
        "classical": result.classical and _numbers(result.classical),
    }


def _table(data: Measurements, result: Fit) -> str:
    columns = {
        "t": data.t,
        **dict(zip("xyz", data.points.T, strict=False)),
        "measured": data.value,
        "fitted": result.fitted,
        "residual": result.residuals,
    }
    if result.classical is not None:
        columns["classical"] = result.classical.fitted
    rows = np.column_stack(list(columns.values())).tolist()
    return "".join(map(csv_row, [columns, *rows]))


def _write(results: Results, name: str, text: str) -> None:
    with collectively(results.comm):
        if results.comm.rank == 0:
            with replacing(results.folder / name) as file:
                file.write(text.encode(errors="backslashreplace"))


def _say(results: Results, text: str) -> None:
    if results.comm.rank == 0:
        with suppress(OSError):  # A log that is full or closed must not end the fit.
            print(text, flush=True)

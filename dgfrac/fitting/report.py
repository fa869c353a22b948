"""A fit in words and tables, as text and for notebooks."""

import math
from typing import TYPE_CHECKING

from dgfrac.files.html import html_paragraphs, html_table

if TYPE_CHECKING:
    from dgfrac.fitting.result import Fit


def summary(fit: "Fit") -> str:
    names = list(fit.values)
    rows = [["parameter", "value", "standard error", "correlations" if len(names) > 1 else ""]]
    for index, name in enumerate(names):
        others = enumerate(fit.correlation[index, :index])
        pairs = [f"{r:+.3f} with {names[k]}" for k, r in others if not math.isnan(r)]
        rows.append([*_estimate(fit, name), ", ".join(pairs)])
    return "\n".join([*(_aligned(rows) if names else ()), *_remarks(fit)])


def profiles(fit: "Fit") -> str:
    rows = [[name, _interval(fit, name)] for name in fit.values]
    return "\n".join(_aligned([["parameter", "95% interval, from the profile likelihood"], *rows]))


def conclusion(fit: "Fit") -> str:
    return f"Verdict: {fit.verdict}. {fit.reason}"


def html(fit: "Fit", title: str, *, judged: bool) -> str:
    header = ["parameter", "value", "standard error", "95% interval"]
    rows = [[*_estimate(fit, name), _interval(fit, name)] for name in fit.values]
    if fit.classical is not None:
        header.append("classical fit")
        for row in rows:
            value = fit.classical.values.get(row[0])
            row.append("" if value is None else f"{value:.6g}")
    remarks = [*_remarks(fit), conclusion(fit)] if judged else _remarks(fit)
    return html_table(title, rows, header=header) + html_paragraphs(remarks)


def _estimate(fit: "Fit", name: str) -> list[str]:
    error = fit.stderr[name]
    return [name, f"{fit.values[name]:.6g}", f"{error:.3g}" if error < math.inf else "undetermined"]


def _interval(fit: "Fit", name: str) -> str:
    return "{:.6g} to {:.6g}".format(*fit.intervals[name])


def _remarks(fit: "Fit") -> list[str]:
    remarks = [f"rms {fit.rms:.4g}, AIC {fit.aic:.1f}, {fit.solves} solves"]
    if fit.serial_correlation is not None:
        remarks.append(
            f"The residuals show a pattern: a serial correlation of {fit.serial_correlation:.2f} "
            f"from one to the next.{_widened(fit)}"
        )
    return remarks + [f"Warning: {words}" for words in fit.warnings]


def _widened(fit: "Fit") -> str:
    factors = [fit.widening[name] for name, error in fit.stderr.items() if error < math.inf]
    if not factors:
        return ""
    span = " to ".join(dict.fromkeys([f"{min(factors):.1f}", f"{max(factors):.1f}"]))
    return f" The standard errors are widened for it, by a factor of {span}."


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    return ["".join(map(str.ljust, row, widths)).rstrip() for row in rows]

"""What `fit` returns."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from dgfrac.arrays import Array
from dgfrac.files.text import FilePath
from dgfrac.fitting.forward import Forward
from dgfrac.fitting.misfit import Misfit
from dgfrac.fitting.plots import Curve, plot_curves
from dgfrac.model.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CLEAR_LEAD = 4.0  # in AIC: the better model is then e² times as likely


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """The result of a fit, the same on every rank. `print` gives a report.

    Attributes:
        values: The best value of each free parameter.
        stderr: Its standard error, which is infinite if the data cannot determine it.
        correlation: The correlations, in the order of `values`; NaN where an error is infinite.
        rms: The root mean square of `residuals`.
        aic: Akaike's information criterion. Of two fits to the same data, the lower is better.
        fitted: The model's value for each measurement.
        residuals: Measured less fitted, or that of the logarithms; NaN for what was left out.
        converged: Whether the search reached a minimum.
        warnings: Reasons for doubt, such as a value on a bound or a mesh that is too coarse.
        solves: How many times the model was solved.
        problem: The model with the best values, ready for `solve`.
        classical: The fit with order 1, if it was asked for.
    """

    values: dict[str, float]
    stderr: dict[str, float]
    correlation: Array = field(repr=False)
    rms: float
    aic: float
    fitted: Array = field(repr=False)
    residuals: Array = field(repr=False)
    converged: bool
    warnings: tuple[str, ...]
    solves: int
    problem: Problem = field(repr=False)
    classical: "Fit | None" = field(default=None, repr=False)
    _forward: Forward = field(repr=False)
    _misfit: Misfit = field(repr=False)

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Draw data, fit and residuals, and write the picture if a path is given. Collective."""
        curves = [
            Curve(label, fit.problem, fit.fitted, fit.residuals)
            for label, fit in (("fit", self), ("order 1", self.classical))
            if fit is not None
        ]
        return plot_curves(self._forward, self._misfit, curves, path)

    def __str__(self) -> str:
        kind = "logarithms of " * self._misfit.logarithmic
        blocks = [f"Fit to {kind}{self._misfit.count} measurements", self._summary()]
        if self.classical is not None:
            verdict = _verdict(self, self.classical)
            blocks += ["Classical fit (order 1)", self.classical._summary(), verdict]
        return "\n\n".join(blocks)

    def _summary(self) -> str:
        names = list(self.values)
        rows = [["parameter", "value", "standard error", *["correlations"][: len(names) - 1]]]
        for index, name in enumerate(names):
            error, others = self.stderr[name], self.correlation[index, :index]
            pairs = [f"{r:+.3f} with {names[k]}" for k, r in enumerate(others) if not math.isnan(r)]
            shown = f"{error:.3g}" if math.isfinite(error) else "undetermined"
            rows.append([name, f"{self.values[name]:.6g}", shown, ", ".join(pairs)])
        widths = [max(len(row[column]) for row in rows) + 2 for column in range(3)] + [0]
        table = ["".join(map(str.ljust, row, widths)).rstrip() for row in rows if names]
        totals = f"rms {self.rms:.4g}, AIC {self.aic:.1f}, {self.solves} solves"
        return "\n".join([*table, totals, *(f"Warning: {words}" for words in self.warnings)])


def _verdict(fit: Fit, classical: Fit) -> str:
    lead = classical.aic - fit.aic
    if not (fit.converged and classical.converged):
        return f"A search stopped early, so the difference in AIC, {abs(lead):.1f}, is not final."
    if lead > _CLEAR_LEAD:
        return f"The data favour the fractional model: its AIC is lower by {lead:.1f}."
    words = f"only {lead:.1f} lower" if lead > 0 else "no lower"
    return f"The classical model is enough for these data: the fractional one's AIC is {words}."

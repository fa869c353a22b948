"""The scales, labels and line styles of pictures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dgfrac.errors import InputError
from dgfrac.files.escape import plot_text

SCALES = ("auto", "linear", "log")
AXES = ("t", "x", "y", "z", "u")

# These were chosen by eye, on the starters and on measured curves.
_WIDE = 100.0  # the ratio of the largest to the smallest entry, from which a log axis is considered
_CROWDED = 0.1  # a linear axis hides points if half of them lie in this share of it
_FLAT = 0.05  # the same for values, which a linear axis shows as 0
_NOISE = 1e-6  # of the largest value: what is smaller is taken for the solver's error
_DASHES = ("-", (0, (5, 2)), (0, (1, 1.5)), (0, (5, 1.5, 1, 1.5)))


class AxisStyle:
    """The user's choices for the axes t, x, y, z and u, and the defaults for the rest."""

    def __init__(
        self, scales: Mapping[str, str] | None = None, labels: Mapping[str, str] | None = None
    ) -> None:
        self.scales, self.labels = _checked("scales", scales), _checked("labels", labels)
        for axis, scale in self.scales.items():
            if scale not in SCALES:
                raise InputError(
                    f"The scale of {axis} must be one of {SCALES}, not {scale!r}.", subject="scales"
                )

    def label(self, axis: str, default: str | None = None) -> str:
        return plot_text(str(self.labels.get(axis, axis if default is None else default)))

    def is_logarithmic(self, axis: str, points: ArrayLike) -> bool:
        """Whether times or positions span decades, and would crowd one end of a linear axis."""
        points = np.unique(points)
        positive = points[points > 0]
        if not len(positive):
            return False
        if (scale := self.scales.get(axis, "auto")) != "auto":
            return scale == "log"
        wide = points[0] >= 0 and positive[-1] >= _WIDE * positive[0]
        return bool(wide and np.median(positive) < _CROWDED * positive[-1])

    def scale_values(self, axes: Any, values: ArrayLike) -> None:
        """Make the vertical axis logarithmic if asked to, or if most values would look like 0."""
        values = np.ravel(values)
        values = values[np.isfinite(values)]
        sizes, scale = np.abs(values), self.scales.get("u", "auto")
        largest = sizes.max(initial=0.0)
        if scale == "linear" or not largest:
            return
        seen = sizes[sizes > _NOISE * largest]
        hidden = 2 * np.sum(seen < _FLAT * largest) > len(sizes)
        if scale == "auto" and not (hidden and _WIDE * seen.min() <= largest):
            return
        # A curve that rises from 0 passes through many decades that are of no interest.
        least = np.quantile(seen, 0.05) / 3
        if values.min() > -least:
            axes.set(yscale="log", ylim=(least, 2 * largest))
        else:
            # Logarithmic to both sides of 0. Unlike "symlog" it puts no kink in the curves.
            axes.set_yscale("asinh", linear_width=np.quantile(seen, 0.25))
            axes.autoscale(axis="y")


def line_style(index: int, count: int) -> dict[str, Any]:
    """Later curves are thinner, darker and dashed, so that those under them still show."""
    width = np.linspace(3.0, 1.3, count)[index] if count > 1 else 1.6
    alpha = np.linspace(0.6, 1.0, count)[index] if count > 1 else 1.0
    return {"linestyle": _DASHES[index % len(_DASHES)], "linewidth": width, "alpha": alpha}


def _checked(name: str, given: Mapping[str, str] | None) -> dict[str, str]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not given.keys() <= set(AXES):
        raise InputError(
            f"{name} must be a mapping with any of the keys {', '.join(AXES)}, not {given!r}.",
            subject=name,
        )
    return dict(given)

"""Trying values on fixed time levels, and derivatives by differences."""

import warnings
from contextlib import suppress

import numpy as np

from dgfrac.arrays import Array
from dgfrac.fitting.forward import TRIAL_FAILURES, Forward
from dgfrac.fitting.parameters import Parameters

_STEP = 1e-5  # of a parameter's size: well above the solvers' tolerances
_WIDE_STEP = 1e3  # times that, where the usual one shows next to nothing
_FAINT, _ROUNDING = 1e-9, 1e-11  # of the modelled values


class Trials:
    """Solves with the levels that suit `anchor`. Collective.

    Attributes:
        fresh: The modelled values at `anchor`, from the run that chose the levels.
        warnings: What that run warned of.
        failure: Why the latest trial to fail did so, or None.
    """

    def __init__(self, forward: Forward, parameters: Parameters, anchor: Array) -> None:
        self._forward, self._parameters = forward, parameters
        uneven = _STEP * np.sqrt(np.arange(len(anchor)) + 2)
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            self.fresh, self.replay = forward.fresh(
                parameters.named(anchor), parameters.named(anchor * (1 - uneven))
            )
        self.warnings = list(dict.fromkeys(str(warning.message) for warning in caught))
        self.failure: str | None = None
        self._known: dict[bytes, Array | None] = {}

    def __call__(self, values: Array) -> Array | None:
        """The modelled values, or None if the model or the solve fails."""
        if (key := values.tobytes()) not in self._known:
            try:
                self._known[key] = self._forward.replay(self._parameters.named(values), self.replay)
            except TRIAL_FAILURES as error:
                self._known[key] = None
                self.failure = f"with {self._parameters.in_words(values)}: {error}"
        return self._known[key]

    def slopes(self, values: Array, base: Array, bounds: Parameters, last: Array | None) -> Array:
        """The derivatives of the modelled values `base`, with a column for each parameter."""
        size = np.maximum(np.abs(values), bounds.size)
        if last is not None:
            # A value far below its start may be a small quantity, or one that is passing zero.
            with np.errstate(divide="ignore", invalid="ignore"):
                reach = np.linalg.norm(base) / np.linalg.norm(last, axis=0)
            size = np.fmin(size, np.fmax(np.abs(values), np.where(reach > 0, reach, np.inf)))
        slopes = np.zeros((len(base), len(values)))
        for index in range(len(values)):
            for step, floor in ((_STEP, _FAINT), (_STEP * _WIDE_STEP, _ROUNDING)):
                change, taken = self._difference(values, base, index, step * size[index], bounds)
                if np.linalg.norm(change) > floor * np.linalg.norm(base):
                    slopes[:, index] = change / taken
                    break
        return slopes

    def _difference(
        self, values: Array, base: Array, index: int, step: float, bounds: Parameters
    ) -> tuple[Array, float]:
        """Step to the side with more room, or if that fails to the other."""
        shift = step * (np.arange(len(values)) == index)
        sides = [bounds.inside(values + shift), bounds.inside(values - shift)]
        if sides[0][index] < values[index] + step:
            sides.sort(key=lambda moved: -abs(moved[index] - values[index]))
        for moved in sides:
            if moved[index] != values[index] and (modelled := self(moved)) is not None:
                return modelled - base, moved[index] - values[index]
        return np.zeros_like(base), step


def refused_limit(
    forward: Forward, parameters: Parameters, good: Array, bad: Array
) -> Parameters | None:
    """Add the bound that the model itself sets between two trials, such as 1 for an order."""

    def accepts(index: int, value: float) -> bool:
        values = np.where(np.arange(len(good)) == index, value, good)
        with suppress(*TRIAL_FAILURES), warnings.catch_warnings(action="ignore"):
            forward.problem(parameters.named(values))
            return True
        return False

    for index, (inside, outside) in enumerate(zip(good, bad, strict=True)):
        if not accepts(index, outside):
            while abs(outside - inside) > 1e-14 * max(abs(inside), parameters.size[index]):
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if accepts(index, middle) else (inside, middle)
            digits = 12 - int(np.log10(max(abs(inside), parameters.size[index])))
            limit = round(inside, digits) + 0.0
            limited = parameters.limited(index, limit, above=outside > inside)
            return limited if (limited.lower < limited.upper).all() else None
    return None

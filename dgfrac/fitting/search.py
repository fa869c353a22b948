"""Finding the best values with SciPy's trust-region least squares."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from dgfrac.arrays import Array
from dgfrac.errors import InputError, SolveError
from dgfrac.fitting.covariance import Linearization
from dgfrac.fitting.forward import TRIAL_FAILURES, Forward
from dgfrac.fitting.misfit import Misfit
from dgfrac.fitting.parameters import Parameters
from dgfrac.fitting.trials import Trials, refused_limit
from dgfrac.time.levels import Adaptive

_CLOSE = 0.01  # standard errors from the minimum: the search ends
_ROUGHLY = 1.0  # the same on the start's levels, which are about to be replaced
_NEGLIGIBLE = 0.1  # the same, where a search can get no closer
_EXACT = 1e-9  # of the modelled values: a change that is lost among the solvers' tolerances
_DAMPING = 1e-4  # keeps steps finite along combinations of parameters that have no effect
_FIRST_STEP = 0.5  # of a parameter's size
_FAR = 4.0  # first steps
_MOST_ROUNDS, _MOST_TRIALS = 8, 40


@dataclass(frozen=True, eq=False)
class Point:
    """Values of the parameters, with the modelled data and their derivatives."""

    values: Array
    modelled: Array
    slopes: Array


class _Finished(Exception):
    """Leaves SciPy's loop, as close to the minimum as is needed or possible."""


class _NewBound(Exception):
    """Leaves SciPy's loop, which has met a bound that it did not know of."""


class Search:
    """Minimises on fixed time levels, chooses levels for the new values, and so on. Collective.

    Attributes:
        given: The free parameters as they were given.
        parameters: The same, with any bounds that the model has turned out to set.
        point: The best values so far.
        trials: The solver for the present levels.
        failure: Why the latest trial to fail did so, or None.
    """

    def __init__(self, forward: Forward, misfit: Misfit, parameters: Parameters) -> None:
        self.forward, self.misfit = forward, misfit
        self.given = self.parameters = parameters
        self.failure: str | None = None
        start = parameters.first_trial()
        try:
            self.trials = Trials(forward, parameters, start)
            self.point = self._linearized(start, None)
        except TRIAL_FAILURES as error:
            when = f"The fit could not start from {parameters.in_words(start)}."
            if not isinstance(error, InputError | SolveError):
                raise InputError(f"The model raised {error!r}. {when}") from error
            error.args = (f"{error} {when}",)
            raise

    def run(self) -> bool:
        """Search, and return whether a minimum was reached on levels that suit it."""
        converged = self._alternate()
        if converged:
            self._land_on_bounds()
        return converged

    def _alternate(self) -> bool:
        for attempt in range(_MOST_ROUNDS):
            before = self.point
            self._descend(_CLOSE if attempt else _ROUGHLY)
            if attempt and self.point is before:
                return self._within(_NEGLIGIBLE)
            try:
                settled = self._renew_levels()
            except TRIAL_FAILURES as error:
                self.failure = f"with {self.parameters.in_words(self.point.values)}: {error}"
                return False
            final = attempt or self.parameters is self.given
            if settled and final and self._within(_NEGLIGIBLE if attempt else _CLOSE):
                return True
        return False

    @property
    def linearization(self) -> Linearization:
        return Linearization(self._jacobian)

    @property
    def _jacobian(self) -> Array:
        return self.misfit.jacobian(self.point.modelled, self.point.slopes)

    def _land_on_bounds(self) -> None:
        """A minimum on a bound is only approached, so take the last step to it."""
        bounds, point = self.parameters, self.point
        ahead = bounds.inside(point.values + self._best_step()[0])
        if (np.isnan(bounds.on_bound(point.values)) & ~np.isnan(bounds.on_bound(ahead))).any():
            there, cost = self.trials(ahead), self.misfit.cost
            slack = self._resolution(_CLOSE) ** 2
            if there is not None and cost(there) <= cost(point.modelled) + slack:
                self.point = self._linearized(ahead, point.slopes)

    def _renew_levels(self) -> bool:
        """Choose levels for the present values. Return whether the old ones were as good."""
        point = self.point
        trials = Trials(self.forward, self.parameters, point.values)
        change = self.misfit(trials.fresh) - self.misfit(point.modelled)
        settled = np.linalg.norm(change) <= self._resolution(_CLOSE)
        if isinstance(times := self.forward.times, Adaptive):
            error = np.abs(trials.fresh - point.modelled).max()
            settled |= error <= times.tolerance * np.abs(point.modelled).max()
        if settled:
            self.trials.warnings = trials.warnings
            return True
        self.trials = trials
        self.point = self._linearized(point.values, point.slopes)
        return False

    def _linearized(self, values: Array, last: Array | None) -> Point:
        modelled = self.trials(values)
        if modelled is None:
            raise SolveError(f"The levels could not be used again {self.trials.failure}")
        return Point(values, modelled, self.trials.slopes(values, modelled, self.parameters, last))

    def _resolution(self, errors: float) -> float:
        """The length of the change in the residuals that moves the values by so many errors."""
        modelled = self.point.modelled
        floor = np.linalg.norm(self.misfit.jacobian(modelled, _EXACT * modelled[:, None]))
        return max(errors * self.misfit.scatter(modelled, len(self.parameters)), float(floor))

    def _best_step(self) -> tuple[Array, float]:
        bounds, values = self.parameters, self.point.values
        room = (bounds.inside(bound) - values for bound in (bounds.lower, bounds.upper))
        return self.linearization.best_step(self.misfit(self.point.modelled), *room)

    def _within(self, errors: float) -> bool:
        return self._best_step()[1] <= self._resolution(errors)

    def _descend(self, errors: float) -> None:
        """Minimise on the present levels, starting again whenever a new bound is found."""
        # What the model refused may have been a gap, or have depended on the other values.
        self.parameters = self.given
        for _ in range(4 * len(self.parameters) + 1):
            try:
                if not self._within(errors):
                    self._least_squares(errors)
            except _NewBound:
                continue
            except _Finished:
                pass
            break
        self.failure = self.trials.failure or self.failure

    def _least_squares(self, errors: float) -> None:
        bounds, origin = self.parameters, self.point.values
        units = _FIRST_STEP * np.maximum(np.abs(origin), bounds.size)
        norm, padding = np.sqrt(self.misfit.cost(self.point.modelled)), np.zeros(len(origin))
        lower, upper = (bounds.lower - origin) / units, (bounds.upper - origin) / units
        # SciPy lengthens steps towards a distant bound, and they would leap over a sharp front.
        near = np.where(lower < -_FAR, -np.inf, lower), np.where(upper > _FAR, np.inf, upper)

        def values_at(steps: Array) -> Array:
            return bounds.inside(origin + units * steps)

        def residuals(steps: Array) -> Array:
            values = values_at(steps)
            if (modelled := self.trials(values)) is not None:
                return np.append(self.misfit(modelled) / norm, padding)
            if limited := refused_limit(self.forward, bounds, self.point.values, values):
                self.parameters = limited
                raise _NewBound
            effect = self._jacobian @ (values - self.point.values)
            if np.linalg.norm(effect) < self._resolution(_NEGLIGIBLE):
                raise _Finished
            return np.full(self.misfit.count + len(origin), np.inf)  # SciPy tries a shorter step

        def jacobian(steps: Array) -> Array:
            if not np.array_equal(values := values_at(steps), self.point.values):
                self.point = self._linearized(values, self.point.slopes)
                if self._within(errors):
                    raise _Finished
                if (steps < lower).any() or (steps > upper).any():
                    raise _NewBound
            matrix = self._jacobian * units / norm
            lengths = np.linalg.norm(matrix, axis=0)
            return np.vstack([matrix, np.diag(np.where(lengths > 0, _DAMPING * lengths, 1.0))])

        least_squares(
            residuals,
            np.zeros(len(origin)),
            jacobian,
            bounds=near,
            ftol=None,
            xtol=1e-8,
            gtol=None,
            max_nfev=_MOST_TRIALS,
        )

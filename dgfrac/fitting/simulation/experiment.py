"""One experiment of a fit: its data, its model, and the parameters that each part takes."""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dgfrac.arrays import Array
from dgfrac.errors import InputError, SolveError
from dgfrac.fitting.measurements import Measurements
from dgfrac.fitting.parameters import Values
from dgfrac.fitting.simulation.forward import Forward
from dgfrac.fitting.simulation.observer import Observable, Observer
from dgfrac.fitting.simulation.orders import Model

GIVEN_TO_FORMULAS = ("t", "value0")


@dataclass(frozen=True, eq=False)
class Experiment:
    """Turns the values of the fit's parameters into this experiment's modelled data.

    Attributes:
        name: Empty if the fit has no other.
        parameters: The fit's name for each parameter that the model or the formula may take.
        formula: Gives what was measured from the model's value.
    """

    name: str
    data: Measurements
    forward: Forward
    parameters: Mapping[str, str]
    formula: Callable[..., Any] | None = None

    @property
    def scale(self) -> str:
        """The name of a factor on the modelled data. It has a space, so no model takes it."""
        return f"scale of {self.name or 'the data'}"

    @property
    def offset(self) -> str:
        return f"offset of {self.name or 'the data'}"

    @cached_property
    def model_takes(self) -> list[str]:
        return accepted(self.forward.model, self.parameters)

    @cached_property
    def formula_takes(self) -> list[str]:
        return accepted(self.formula, self.parameters, after_value=True) if self.formula else []

    def arguments(self, values: Values) -> dict[str, float]:
        """What the model is called with."""
        return {name: values[self.parameters[name]] for name in self.model_takes}

    def problem(self, values: Values) -> Model:
        return self.forward.problem(self.arguments(values))

    def modelled(self, read: Array, values: Values) -> Array:
        """What would be measured, given what the observer has read."""
        modelled = self._by_formula(read, values) if self.formula else read
        return values.get(self.scale, 1.0) * modelled + values.get(self.offset, 0.0)

    def with_forward(self, **changes: Any) -> Self:
        return replace(self, forward=replace(self.forward, **changes))

    def with_model(self, change: Callable[[Model], Model]) -> Self:
        """A copy whose model is changed after each call."""
        model = self.forward.model

        def changed(**values: float) -> Model:
            return change(model(**values))

        changed.__signature__ = inspect.signature(model)  # type: ignore[attr-defined]
        return self.with_forward(model=changed)

    def at(self, data: Measurements) -> Self:
        """A copy that is read at other times and positions."""
        observer = observer_for(data, self.forward.observer.observable, self.formula)
        return replace(self.with_forward(observer=observer), data=data)

    def _by_formula(self, read: Array, values: Values) -> Array:
        assert self.formula is not None
        count = len(self.data)
        given = {"t": self.data.t.copy(), "value0": read[count:].copy()}
        arguments: dict[str, Any] = {name: given[name] for name in self.formula_asks}
        arguments |= {name: values[self.parameters[name]] for name in self.formula_takes}
        with np.errstate(all="ignore"):
            result = np.asarray(self.formula(read[:count].copy(), **arguments), dtype=float)
        if result.shape != (count,):
            raise InputError(
                f"formula must return one number for each of the {count} values, not an array of "
                f"shape {result.shape}.",
                subject="formula",
            )
        if not (finite := np.isfinite(result)).all():
            row = finite.argmin()
            raise InputError(
                f"formula is not finite at t = {self.data.t[row]:g}, where the model's value is "
                f"{read[row]:g}. Change it, or leave out that row.",
                subject="formula",
            )
        return result

    @cached_property
    def formula_asks(self) -> list[str]:
        return asked_for(self.formula)


def observer_for(
    data: Measurements, observable: Observable, formula: Callable[..., Any] | None
) -> Observer:
    """Reads the model at each measurement and then, if the formula asks for it, at t = 0."""
    if "value0" not in asked_for(formula):
        return Observer(observable, data.t, data.points)
    return Observer(observable, np.append(data.t, 0 * data.t), np.vstack([data.points] * 2))


def asked_for(formula: Callable[..., Any] | None) -> list[str]:
    """Which of `t` and `value0` the formula names."""
    return [each.name for each in _after_value(formula) if each.name in GIVEN_TO_FORMULAS]


def accepted(
    function: Callable[..., Any], names: Collection[str], *, after_value: bool = False
) -> list[str]:
    """Those of the names that a function takes."""
    taken = (
        _after_value(function) if after_value else inspect.signature(function).parameters.values()
    )
    if any(each.kind is each.VAR_KEYWORD for each in taken):
        return list(names)
    return [each.name for each in taken if each.name in names]


def _after_value(formula: Callable[..., Any] | None) -> list[inspect.Parameter]:
    if formula is None or isinstance(formula, np.ufunc):
        return []
    return list(inspect.signature(formula).parameters.values())[1:]


@contextmanager
def in_experiment(name: str) -> Iterator[None]:
    """Add to an error which experiment it is about."""
    try:
        yield
    except (InputError, SolveError) as error:
        if name:
            error.args = (f"{error} This is in the experiment {name!r}.",)
        raise

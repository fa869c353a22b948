"""One run: a discretisation in space joined to a scheme and a step control in time."""

from array import array
from collections.abc import Generator, Iterator, Mapping
from typing import Any, Self

import numpy as np
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.driver.level import Level
from dgfrac.driver.origin import Origin
from dgfrac.driver.progress import progress_bar
from dgfrac.driver.schedule import SaveAt, saved_times
from dgfrac.errors import InputError
from dgfrac.mesh.domain import as_domain
from dgfrac.model.problem import Problem
from dgfrac.solvers.options import Options
from dgfrac.solvers.stats import Stats
from dgfrac.solvers.step_solver import LevelSolver
from dgfrac.space.assembly.semidiscrete import SemiDiscrete
from dgfrac.space.assembly.workspace import Workspace, set_owned
from dgfrac.space.methods import InteriorPenalty
from dgfrac.space.quantities import Quantities
from dgfrac.space.timing import events_and_passages, switches
from dgfrac.space.weak_form import WeakForm
from dgfrac.time.control.adaptive import AdaptiveControl, stages_for
from dgfrac.time.control.fixed import FixedControl
from dgfrac.time.control.stops import Stops, warn_of_missed
from dgfrac.time.l1 import L1
from dgfrac.time.levels import Adaptive, Times, check_reach, fixed_levels
from dgfrac.time.radau import Radau
from dgfrac.time.step import SAME_TIME, Step
from dgfrac.time.stepper import Scheme


class Run:
    """Use it in a `with` block, which sets up the solvers and frees them afterwards.

    With `pausing`, the caller may change coefficients at each saved time, so steps land there.

    Attributes:
        fixed: The levels, if they are known beforehand.
        saved: The times to report, or None for every level.
        grid: The levels reached so far.
    """

    def __init__(
        self,
        problem: Problem,
        domain: Any,
        times: Times,
        space: InteriorPenalty,
        scheme: Scheme | None,
        save_at: SaveAt,
        petsc_options: Mapping[str, Any] | None,
        *,
        pausing: bool = False,
    ) -> None:
        if scheme is None:
            scheme = Radau(stages_for(times.tolerance)) if isinstance(times, Adaptive) else L1()
        _expect("problem", problem, Problem, "a Problem")
        _expect("space", space, InteriorPenalty, "NIPG(degree), SIPG(degree) or IIPG(degree)")
        _expect("scheme", scheme, Scheme, "L1(), Alikhanov() or Radau(stages)")
        self.problem, self.scheme, self.times = problem, scheme, times
        if isinstance(times, Adaptive):
            check_reach(times, problem.derivative, scheme)
            self.fixed, self.end = None, float(times.end)
        else:
            self.fixed = fixed_levels(times, problem.derivative, scheme)
            self.end = float(self.fixed[-1])
        self.saved = saved_times(save_at, self.end)
        self._options = Options(petsc_options)
        self.weak = WeakForm(problem, as_domain(domain), space)
        self.origin = Origin(Quantities(self.weak))
        self.stats, self.grid = Stats(), array("d", [0.0])
        self._step: Step | None = None
        self._pausing = pausing and bool(self.weak.binder.inputs)

    def __enter__(self) -> Self:
        self._work = Workspace(self.weak.space)
        self._work.callback(self._options.close)
        try:
            self._set_up()
        except BaseException as error:
            self.__exit__(type(error), error, None)
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._work.close()
        if isinstance(error, PETSc.Error):
            raise self._options.refusal(error) from None

    def levels(self, *, progress: bool) -> Iterator[Level]:
        """Step to the end, and yield the levels to report."""
        for batch in self.batches(progress=progress):
            yield from batch

    def batches(self, *, progress: bool) -> Generator[list[Level], None, None]:
        """Yield the levels to report at the start, and then those of each step."""
        initial = self.stepper.time == 0 and (self.saved is None or 0 in self.saved)
        yield [self.present()] if initial else []
        wanted = progress and self._work.comm.rank == 0
        with progress_bar(self.end, self.fixed, wanted=wanted) as show:
            while self.stepper.time < self.end:
                step = self._advance()
                show(step.end)
                yield self._reports(step)

    def level(self, t: float, values: Array, derivative: Array | None) -> Level:
        """A level with these owned values."""
        if self._work.comm.size > 1:
            set_owned(self.weak.u, values)
            values = self.weak.u.x.array.copy()
        return Level(t, values, derivative, self.origin)

    def revision(self) -> int:
        """Counts the changes that the user has made to constants and functions in coefficients."""
        self._system.follow_inputs()
        return self._system.revision

    def present(self) -> Level:
        """The level that the run has reached."""
        return self._interpolated(self.stepper.time, self.stepper.time)

    def _set_up(self) -> None:
        self._system = SemiDiscrete(self.weak, self._work)
        solver = LevelSolver(self._system, self.scheme.stages, self._options, self.stats)
        if solver.largest(self._system.initial)[0] == np.inf:
            raise InputError("initial is not finite (NaN or infinite) somewhere at t = 0.")
        self.stepper = self.scheme.stepper(self.problem.derivative, self.end, self._system.initial)
        self.control: FixedControl | AdaptiveControl
        if isinstance(self.times, Adaptive):
            pauses = self.saved.tolist() if self._pausing and self.saved is not None else []
            stops = Stops(self.times, events_and_passages(self.weak, self.end), pauses)
            self.control = AdaptiveControl(self.stepper, solver, self.times, stops, self.saved)
            self._options.warn_if_looser(self.times.tolerance)
        elif self.fixed is not None:
            warn_of_missed(switches(self.weak, self.end), self.fixed)
            self.control = FixedControl(self.stepper, solver, self.fixed)

    def _advance(self) -> Step:
        self._system.follow_inputs()
        self._step = step = self.control.advance()
        self.grid.append(step.end)
        self.stats.steps += 1
        self.stats.rejected_steps = self.control.rejected
        if self.stats.steps == 1 and self._options.linear:
            self._options.warn_of_unused()
        return step

    def _reports(self, step: Step) -> list[Level]:
        if self.saved is None:
            return [self.present()] if self.control.accurate else []
        # A time that rounding has put just after a level is that level.
        first = self.saved.searchsorted(step.begin * (1 + SAME_TIME), side="right")
        last = self.saved.searchsorted(step.end * (1 + SAME_TIME), side="right")
        return [self._interpolated(t, min(t, step.end)) for t in self.saved[first:last].tolist()]

    def _interpolated(self, label: float, t: float) -> Level:
        step, derivative = self._step, None
        values = self.stepper.value if step is None else step.value(t)
        if self.origin.quantities.needs_derivative:
            derivative = np.zeros_like(values) if step is None else step.derivative(t)
        return self.level(label, values, derivative)


def _expect(name: str, value: object, kind: type, spelling: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {spelling}, not {value!r}.")

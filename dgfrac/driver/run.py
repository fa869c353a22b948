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
from dgfrac.solvers.options import Options
from dgfrac.solvers.stats import Stats
from dgfrac.solvers.step_solver import StepSolver
from dgfrac.space.assembly.semidiscrete import SemiDiscrete
from dgfrac.space.assembly.workspace import Workspace, set_owned
from dgfrac.space.data.unresolved import warn_of_unresolved
from dgfrac.space.formulations.formulate import formulate
from dgfrac.space.methods import InteriorPenalty
from dgfrac.time.control.adaptive import stages_for
from dgfrac.time.control.stops import Events, warn_of_missed
from dgfrac.time.integrator import Integrator
from dgfrac.time.l1 import L1
from dgfrac.time.levels import Adaptive, Times, check_reach, fixed_levels
from dgfrac.time.march import March, Timetable
from dgfrac.time.radau import Radau
from dgfrac.time.states import State
from dgfrac.time.step import Step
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
        problem: Any,
        domain: Any,
        times: Times,
        space: InteriorPenalty | None,
        scheme: Scheme | None,
        save_at: SaveAt,
        petsc_options: Mapping[str, Any] | None,
        *,
        pausing: bool = False,
        basis_tolerance: float | None = None,
    ) -> None:
        if scheme is None:
            scheme = Radau(stages_for(times.tolerance)) if isinstance(times, Adaptive) else L1()
        if not isinstance(scheme, Scheme):
            raise InputError(
                f"scheme must be L1(), Alikhanov() or Radau(stages), not {scheme!r}.",
                subject="scheme",
            )
        self.problem, self.scheme, self.times = problem, scheme, times
        self.formulation = formulation = formulate(problem, domain, space)
        if isinstance(times, Adaptive):
            check_reach(times, formulation.derivative, scheme)
            self.fixed, self.end = None, float(times.end)
        else:
            self.fixed = fixed_levels(times, formulation.derivative, scheme)
            self.end = float(self.fixed[-1])
        self.saved = saved_times(save_at, self.end)
        self._options = Options(petsc_options)
        self.origin = Origin(formulation)
        self._needs_rate = any(each.quantities.needs_rate for each in formulation.whole.leaves())
        self.stats, self.grid = Stats(), array("d", [0.0])
        self._step: Step | None = None
        self._basis_tolerance = basis_tolerance
        self._pausing = pausing and bool(formulation.inputs)

    def __enter__(self) -> Self:
        self._work = Workspace(self.formulation.space)
        self._work.callback(self._options.close)
        self._work.callback(self.formulation.close)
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

    @property
    def time(self) -> float:
        """The time reached."""
        return self._march.time

    @property
    def integrator(self) -> Integrator:
        """That of full steps."""
        return self._march.integrator

    @property
    def unknowns(self) -> int:
        return self._work.global_size

    def levels(self, *, progress: bool) -> Iterator[Level]:
        """Step to the end, and yield the levels to report."""
        for batch in self.batches(progress=progress):
            yield from batch

    def batches(self, *, progress: bool) -> Generator[list[Level], None, None]:
        """Yield the levels to report at the start, and then those of each step."""
        initial = self.time == 0 and (self.saved is None or 0 in self.saved)
        yield [self.present()] if initial else []
        wanted = progress and self._work.comm.rank == 0
        with progress_bar(self.end, self.fixed, wanted=wanted) as show:
            while self.time < self.end:
                step = self._advance()
                show(step.end)
                yield [self._interpolated(t, min(t, step.end)) for t in self._due]

    def level(self, t: float, values: Array, rate: Array | None) -> Level:
        """A level with these owned values."""
        if self._work.comm.size > 1:
            set_owned(self.formulation.u, values)
            values = self.formulation.u.x.array.copy()
        return Level(t, values, rate, self.origin)

    def revision(self) -> int:
        """Counts the changes that the user has made to constants and functions in coefficients."""
        self._system.follow_inputs()
        return self._system.revision

    def present(self) -> Level:
        """The level that the run has reached."""
        return self._interpolated(self.time, self.time)

    def state(self) -> State:
        """All that a checkpoint has to hold for the run to go on."""
        return self._march.state()

    def restore(self, state: State) -> None:
        self._march.restore(state)

    def _set_up(self) -> None:
        formulation = self.formulation
        breaks = self.times.breaks if isinstance(self.times, Adaptive) else self.fixed
        formulation.survey(np.union1d([0.0, self.end], np.asarray(breaks)))
        self._system = system = SemiDiscrete(formulation, self._work)
        solver = StepSolver(system, self.scheme.stages, self._options, self.stats)
        if solver.sizes(system.initial).max() == np.inf:
            raise InputError(
                "initial is not finite (NaN or infinite) somewhere at t = 0.", subject="initial"
            )
        warn_of_unresolved(formulation.unresolved, self.end)
        initial_rate = formulation.initial_rate(self._work)
        self._march = March(self._timetable(), solver, system.initial, initial_rate)

    def _timetable(self) -> Timetable:
        formulation, times = self.formulation, self.times
        derivatives = [term.derivative for term in formulation.storages]
        if not isinstance(times, Adaptive):
            assert self.fixed is not None
            events = Events(formulation.switches(self.end), peaks=())
            warn_of_missed(events.switches, self.fixed)
            return Timetable(self.scheme, derivatives, self.fixed, self.saved, events)
        self._options.warn_if_looser(times.tolerance)
        pauses = self.saved.tolist() if self._pausing and self.saved is not None else []
        events = formulation.events(self.end)
        return Timetable(self.scheme, derivatives, times, self.saved, events, pauses)

    def _advance(self) -> Step:
        self._system.follow_inputs()
        stride = self._march.advance()
        self._step, self._due = stride.step, stride.due
        self.grid.append(stride.step.end)
        self.stats.steps += 1
        self.stats.rejected_steps = stride.rejected
        if self.stats.steps == 1:
            self._options.warn_of_unused()
        return stride.step

    def _interpolated(self, label: float, t: float) -> Level:
        step, rate = self._step, None
        values = self.integrator.value if step is None else step.value(t)
        if self._needs_rate:
            rate = np.zeros_like(values) if step is None else step.rate(t)
        return self.level(label, values, rate)

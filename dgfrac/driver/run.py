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
from dgfrac.space.formulations.formulate import formulate
from dgfrac.space.methods import InteriorPenalty
from dgfrac.time.control.adaptive import AdaptiveControl, stages_for
from dgfrac.time.control.fixed import FixedControl
from dgfrac.time.control.stops import Stops, warn_of_missed
from dgfrac.time.integrator import Integrator
from dgfrac.time.l1 import L1
from dgfrac.time.levels import Adaptive, Times, check_reach, fixed_levels
from dgfrac.time.radau import Radau
from dgfrac.time.states import State, nested, within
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
        return self.integrator.time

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
                yield self._reports(step)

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
        return nested("integrator", self.integrator.state()) | nested(
            "control", self.control.state()
        )

    def restore(self, state: State) -> None:
        self.integrator.restore(within("integrator", state))
        self.control.restore(within("control", state))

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
        derivatives = [term.derivative for term in formulation.storages]
        self.integrator = Integrator(solver, self.scheme, derivatives, self.end, system.initial)
        self.control: FixedControl | AdaptiveControl
        if isinstance(self.times, Adaptive):
            pauses = self.saved.tolist() if self._pausing and self.saved is not None else []
            stops = Stops(self.times, formulation.events(self.end), pauses)
            self.control = AdaptiveControl(self.integrator, self.times, stops, self.saved)
            self._options.warn_if_looser(self.times.tolerance)
        elif self.fixed is not None:
            warn_of_missed(formulation.switches(self.end), self.fixed)
            self.control = FixedControl(self.integrator, self.fixed)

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
        step, rate = self._step, None
        values = self.integrator.value if step is None else step.value(t)
        if self._needs_rate:
            rate = np.zeros_like(values) if step is None else step.rate(t)
        return self.level(label, values, rate)

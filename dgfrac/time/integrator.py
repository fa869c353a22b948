"""Stepping u and all its storage terms together."""

from collections.abc import Sequence

import numpy as np

from dgfrac.arrays import Array
from dgfrac.model.derivatives import Derivative
from dgfrac.time.states import State, nested, within
from dgfrac.time.step import NUDGE, Equations, Step, System
from dgfrac.time.stepper import Scheme

_TRUSTED_REACH = 1.5  # widths of the last step, beyond which its slope says little


class Integrator:
    """Writes the equations of each step, from one `Stepper` for each storage term.

    `plan` prepares some steps. `attempt` may be called freely: only `accept` changes what the
    run remembers.

    Attributes:
        value: u at `time`.
        kernel: That of the highest order, under which errors fade most slowly.
    """

    def __init__(
        self,
        system: System,
        scheme: Scheme,
        derivatives: Sequence[Derivative],
        end: float,
        initial: Array,
    ) -> None:
        self.system, self.value, self.time = system, initial, 0.0
        amounts = system.stored(np.zeros(1), initial[None])
        self.steppers = [
            scheme.stepper(derivative, end, amount[0])
            for derivative, amount in zip(derivatives, amounts, strict=True)
        ]
        orders = [max(term.order for term in each.terms) for each in derivatives]
        self._lead = self.steppers[orders.index(max(orders))]
        self.kernel, self.stages = self._lead.kernel, self._lead.stages
        self.block = self._lead.history.block
        self.any_constrained = bool(system.sizes(system.constrained).any())
        self._last_rise = np.zeros_like(initial)

    def watch(self, fractions: Array) -> None:
        """Make `watched_rate` give Σⱼ Dⱼ Sⱼ at these fractions of each step."""
        for stepper in self.steppers:
            stepper.watch(fractions)

    def plan(self, levels: Array) -> None:
        """Prepare the steps between `levels`, which begin at the present time."""
        widths = levels[1:] - levels[:-1]
        # Where the terms differ, the latest stages damp the stiff modes best.
        offsets = np.maximum.reduce([each.stage_offsets(widths) for each in self.steppers])
        for stepper in self.steppers:
            stepper.plan(levels, offsets)
        just_before = levels[1:, None] * (1 - NUDGE)
        self._times = np.minimum(levels[:-1, None] + offsets, just_before)
        self._storage_times = self._times if self._lead.ends_on_stage else just_before
        self._reaches = (widths / offsets[:, -1]).tolist()
        self._ends, self._index = levels[1:].tolist(), 0

    def attempt(self) -> Step:
        """Solve the next planned step, or raise `StepFailure`."""
        system, start, equations = self.system, self.value, self._equations()
        increments = settled = system.solve(equations)
        gains = kept = system.gains(equations, increments)
        if self.any_constrained and not self._lead.ends_on_stage:
            # Met only at the stage, a jump in a boundary value would ring on at the levels.
            final = start + equations.reach * increments[0]
            correction = system.onto_constraints(equations.storage_times[0], final)
            settled = increments + correction / equations.reach
            kept = system.gains(equations, settled)
        slopes = self._lead.slopes(settled, self._last_rise)
        stored_slopes = [
            stepper.slopes(gain, stepper.history.last_rise)
            for stepper, gain in zip(self.steppers, kept, strict=True)
        ]
        end, final = self._ends[self._index], start + slopes[0]
        return Step(
            self.time, end, start, slopes, final, equations, increments, gains, stored_slopes
        )

    def watched_rate(self, step: Step) -> Array:
        pairs = zip(self.steppers, step.stored_slopes, strict=True)
        return np.add.reduce([stepper.watched_derivative(slopes) for stepper, slopes in pairs])

    def accept(self, step: Step) -> None:
        for stepper, slopes in zip(self.steppers, step.stored_slopes, strict=True):
            stepper.accept(step.end, slopes)
        self.time, self.value, self._last_rise = step.end, step.final, step.slopes[0]
        self._index += 1

    def state(self) -> State:
        """All that the run remembers. A `field_` entry has one column for each unknown."""
        state = {"field_value": self.value[None], "field_last_rise": self._last_rise[None]}
        for number, stepper in enumerate(self.steppers):
            state |= nested(f"term{number}", stepper.state())
        return state

    def restore(self, state: State) -> None:
        self.value = np.array(state["field_value"][0])
        self._last_rise = np.array(state["field_last_rise"][0])
        for number, stepper in enumerate(self.steppers):
            stepper.restore(within(f"term{number}", state))
        self.time = self._lead.history.time

    def _equations(self) -> Equations:
        couplings, amounts, memory = [], [], None
        for stepper in self.steppers:
            coupling, past = stepper.coupling_and_memory()
            couplings.append(coupling)
            amounts.append(stepper.amount)
            memory = past if memory is None else memory + past
        assert memory is not None
        k = self._index
        return Equations(
            self._times[k],
            couplings,
            memory,
            self.value,
            amounts,
            self._storage_times[k],
            self._reaches[k],
            self._extrapolate,
        )

    def _extrapolate(self) -> Array:
        offsets = self._times[self._index] - self.time
        width = max(self._lead.history.last_width, offsets[-1] / _TRUSTED_REACH)
        if not width:  # The step is too short to tell its stages from its start.
            return np.zeros((self.stages, len(self.value)))
        return np.outer(offsets / width, self._last_rise)

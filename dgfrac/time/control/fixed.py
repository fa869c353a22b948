"""Stepping through levels that are known beforehand."""

from dgfrac.arrays import Array
from dgfrac.errors import SolveError, StepFailure
from dgfrac.time.step import Step, System
from dgfrac.time.stepper import Stepper


class FixedControl:
    """Takes the steps between `levels`, planning a block of them at a time."""

    accurate = True
    rejected = 0

    def __init__(self, stepper: Stepper, system: System, levels: Array) -> None:
        self._stepper, self._system, self._levels = stepper, system, levels
        self._planned = 0

    def advance(self) -> Step:
        stepper = self._stepper
        if not self._planned:
            here = int(self._levels.searchsorted(stepper.time))
            ahead = self._levels[here : here + stepper.history.block + 1]
            stepper.plan(ahead)
            self._planned = len(ahead) - 1
        try:
            step = stepper.attempt(self._system)
        except StepFailure as failure:
            end = self._levels[self._levels > stepper.time][0]
            raise SolveError(
                f"The step from t = {stepper.time:.6g} to t = {end:.6g} failed: "
                f"{failure}. Take more steps, or let Adaptive choose them; if it stops at the same "
                "time, the solution may blow up there.",
                stepper.time,
            ) from None
        stepper.accept(step)
        self._planned -= 1
        return step

    def state(self) -> dict[str, Array]:
        return {}

    def restore(self, state: dict[str, Array]) -> None:
        self._planned = 0

"""Which scheme a run takes."""

import math

from dgfrac.errors import InputError
from dgfrac.model.derivatives import Derivative
from dgfrac.time.l1 import L1
from dgfrac.time.levels import Adaptive, Times
from dgfrac.time.radau import Radau
from dgfrac.time.stepper import Scheme

_STAGES_FOR_WAVES = 3  # on given levels; fewer damp an oscillation visibly


def stages_for(tolerance: float) -> int:
    """The Radau stage count that reaches a tolerance soonest."""
    return min(max(round(1.5 - 0.75 * math.log10(tolerance)), 3), 9)


def chosen_scheme(scheme: object, times: Times, derivative: Derivative) -> Scheme:
    """The user's scheme if it can take the derivative, or the default for None."""
    highest = derivative.highest_order
    if scheme is None:
        if isinstance(times, Adaptive):
            return Radau(stages_for(times.tolerance))
        return L1() if highest <= 1 else Radau(_STAGES_FOR_WAVES)
    if not isinstance(scheme, Scheme):
        raise InputError(
            f"scheme must be L1(), Alikhanov() or Radau(stages), not {scheme!r}.", subject="scheme"
        )
    if highest > scheme.highest_order:
        raise InputError(
            f"{type(scheme).__name__} takes orders up to {scheme.highest_order}, but the "
            f"derivative has order {highest:.6g}. Radau(stages) takes orders up to 2, and is the "
            "default for them.",
            subject="scheme",
        )
    return scheme

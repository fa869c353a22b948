"""Iterating on the equations of a step."""

import math

import numpy as np
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.errors import StepFailure
from dgfrac.solvers.inverses.choice import InverseChoice
from dgfrac.solvers.options import Options, reason_name
from dgfrac.solvers.shells import Shells
from dgfrac.solvers.stage_operator import StageOperator
from dgfrac.solvers.stats import Stats
from dgfrac.space.assembly.workspace import call_on_arrays

_DEFAULTS = {"ksp_type": "fgmres", "ksp_atol": 1e-300, "ksp_max_it": 150}
_MOST_RESTARTS = 5  # of a method that claims a residual which it has not reached
_LEAST_GAIN = 0.5  # A solve that asks for less would say nothing of the preconditioner's rate.
_CLAIM_MARGIN = 1e3  # by which a true residual may exceed the one that such a method claims

_Reason = PETSc.KSP.ConvergedReason


class Krylov:
    """FGMRES, or the user's method, on K with its rows scaled. Collective.

    Attributes:
        scales: What each row is divided by.
        reached: The size of the residual that the last `reduce` left.
    """

    scales: Array
    reached: float

    def __init__(
        self, operator: StageOperator, choice: InverseChoice, options: Options, stats: Stats
    ) -> None:
        self._operator, self._choice, self._stats = operator, choice, stats
        self._work, self._advice = operator.work, "; check petsc_options" if options.linear else ""
        work, stages = operator.work, operator.stages
        settings = _DEFAULTS | {k: v for k, v in options.linear.items() if k.startswith("ksp_")}
        if settings["ksp_type"] in ("preonly", "none"):  # Iterating checks the factorisation.
            settings["ksp_type"] = "fgmres"
        self._is_fgmres = settings["ksp_type"] == "fgmres"  # Other methods may need symmetry.
        self._is_trusted = settings.keys() <= {*_DEFAULTS, "ksp_rtol"} and self._is_fgmres

        self._in, self._out = work.vector(stages), work.vector(stages)
        self._ksp = work.own(PETSc.KSP().create(work.comm))
        self._shells = shells = Shells(work, stages)
        shells.precondition(self._ksp, lambda x: choice.inverse.apply(x * self._rows))
        self._ksp.setOptionsPrefix(options.register(settings))
        self._ksp.setOperators(shells.matrix(lambda x: operator.multiply(x) / self._rows))
        self._ksp.setFromOptions()
        _, self.atol, _, self._most_iterations = self._ksp.getTolerances()

    def size(self, residual: Array) -> float:
        size = self._work.norm(residual / self.scales)
        if not math.isfinite(size):
            raise StepFailure("its equations are not finite")
        return size

    def reduce(self, residual: Array, size: float, target: float) -> Array:
        """The correction that brings a residual of this size down to `target`."""
        total, first_size, restarts = np.zeros(residual.shape), size, 0
        while True:
            correction, reason = self._iterate(residual, min(target / size, _LEAST_GAIN))
            if reason > 0 and self._is_trusted:
                self.reached = 0.0 if self._choice.direct else self._ksp.getResidualNorm()
                return total + correction
            left = residual - self._operator.multiply(correction)
            left_size = self._work.norm(left / self.scales)
            if left_size < size:
                total, residual, size = total + correction, left, left_size
            as_claimed = reason > 0 and size <= min(_CLAIM_MARGIN * target, 0.1 * first_size)
            if size <= target or as_claimed:
                self.reached = size
                return total
            if reason > 0 and restarts < _MOST_RESTARTS:
                restarts += 1
            elif not self._choice.strengthen():
                name = "its residual is not what it reports"
                if reason < 0:
                    name = reason_name(_Reason, reason)
                raise StepFailure(f"the linear solver did not converge ({name}{self._advice})")

    def _iterate(self, residual: Array, reduction: float) -> tuple[Array, int]:
        choice, digits = self._choice, -math.log10(reduction)
        inverse = choice.prepared()
        if choice.direct:
            self._stats.linear_iterations += 1
            return inverse.apply(residual), _Reason.CONVERGED_ITS
        inverse.scales = self.scales
        most = int(min(choice.most_iterations(digits), self._most_iterations))
        self._ksp.setTolerances(rtol=reduction, atol=0.0, max_it=most)
        self._rows = self.scales if self._is_fgmres else 1.0
        correction = np.zeros(residual.shape)
        call_on_arrays(self._ksp.solve, self._in, residual / self._rows, self._out, correction)
        self._shells.raise_kept()
        iterations, reason = self._ksp.getIterationNumber(), self._ksp.getConvergedReason()
        self._stats.linear_iterations += iterations
        if reason > 0:
            choice.note(iterations, digits)
        return correction, reason

"""Solving with one matrix Σⱼ cⱼMⱼ + A many times, outside any step."""

from collections.abc import Sequence

import numpy as np

from dgfrac.arrays import Array
from dgfrac.solvers.linear_solver import LinearSolver
from dgfrac.solvers.options import Options
from dgfrac.solvers.stage_operator import StageOperator
from dgfrac.solvers.stats import Stats
from dgfrac.space.assembly.semidiscrete import SemiDiscrete

# A preconditioner that gains so much at once, so often, is a factorisation and needs no iterating.
_EXACT, _PROOFS = 1e-6, 2


class ShiftedSolver:
    """(Σⱼ cⱼMⱼ + A)⁻¹ for a steady system, by the solver that suits its size. Collective.

    A constrained row is that of A alone. The solver holds one factorisation or one multigrid
    hierarchy, and iterates with it for as long as the shifts stay near.
    """

    def __init__(self, system: SemiDiscrete, options: Options, stats: Stats) -> None:
        self._operator = StageOperator(system, stages=1)
        self._linear = LinearSolver(self._operator, options, stats, adaptive=False)
        self._stats, self._may_trust = stats, not options.linear
        self._shifts: list[float] = []
        self._exact_solves = 0

    def solve(self, shifts: Sequence[float], rhs: Array, reduction: float = 1e-10) -> Array:
        """Solve with one positive shift for each storage term, or raise `StepFailure`.

        An iterative solver stops once the residual has fallen by the factor `reduction`.
        """
        if list(shifts) != self._shifts:
            self._shifts, self._exact_solves = list(shifts), 0
        if self._may_trust and self._exact_solves >= _PROOFS:
            self._stats.linear_iterations += 1
            return self._linear.choice.inverse.apply(rhs[None])[0]
        self._operator.couple([np.array([[shift]], dtype=float) for shift in shifts])
        self._linear.follow(np.zeros_like(rhs))
        before = self._stats.linear_iterations
        solution = self._linear.solve(rhs[None], reduction)[0]
        iterations = self._stats.linear_iterations - before
        if iterations > 1 or self._linear.choice.direct:
            self._exact_solves = 0
        elif iterations == 1 and reduction <= _EXACT:
            self._exact_solves += 1
        return solution

    def release(self) -> None:
        """Free the factorisation before the workspace closes. No solve may follow."""
        self._linear.choice.inverse.release()

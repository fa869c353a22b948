"""Solving with one matrix Σⱼ cⱼMⱼ + A many times, outside any step."""

from collections.abc import Sequence

import numpy as np

from dgfrac.arrays import Array
from dgfrac.solvers.linear_solver import LinearSolver
from dgfrac.solvers.options import Options
from dgfrac.solvers.stage_operator import StageOperator
from dgfrac.solvers.stats import Stats
from dgfrac.space.assembly.semidiscrete import SemiDiscrete


class ShiftedSolver:
    """(Σⱼ cⱼMⱼ + A)⁻¹ for a steady system, by the solver that suits its size. Collective.

    A constrained row is that of A alone. The solver holds one factorisation or one multigrid
    hierarchy, and iterates with it for as long as the shifts stay near.
    """

    def __init__(self, system: SemiDiscrete, options: Options, stats: Stats) -> None:
        self._operator = StageOperator(system, stages=1)
        self._linear = LinearSolver(self._operator, options, stats, few_digits=False)

    def solve(self, shifts: Sequence[float], rhs: Array, reduction: float = 1e-10) -> Array:
        """Solve with one positive shift for each storage term, or raise `StepFailure`.

        An iterative solver stops once the residual has fallen by the factor `reduction`.
        """
        self._operator.couple([np.array([[shift]], dtype=float) for shift in shifts])
        self._linear.follow(np.zeros_like(rhs))
        return self._linear.solve(rhs[None], reduction)[0]

"""Solving the equations of one step, by the route that suits the problem."""

import math

import numpy as np
from mpi4py import MPI

from dgfrac.arrays import Array
from dgfrac.errors import InputError, StepFailure
from dgfrac.solvers.banded import Banded
from dgfrac.solvers.krylov import Krylov
from dgfrac.solvers.newton import Newton
from dgfrac.solvers.options import Options
from dgfrac.solvers.stats import Stats
from dgfrac.space.assembly.semidiscrete import SemiDiscrete
from dgfrac.space.checks.guards import first_not_finite, guards, root_of_u
from dgfrac.time.step import Equations

_MOST_BANDED_ENTRIES = 3_000_000
_PROBE = 1e-4  # small enough to be linear, and large enough not to drown in rounding


class LevelSolver:
    """The `System` that time stepping sees."""

    def __init__(self, system: SemiDiscrete, stages: int, options: Options, stats: Stats) -> None:
        self._system, self._work, weak = system, system.work, system.weak
        self.constrained, self.residual = system.constrained, system.residual
        entries = stages**2 * 3 * (weak.method.degree + 1) * self._work.global_size
        banded = weak.mesh.topology.dim == 1 and entries <= _MOST_BANDED_ENTRIES
        route = Banded if banded and not options.linear else Krylov
        self._linear = route(system, stages, options, stats)
        self._newton = None
        if system.nonlinear is not None:
            self._newton = Newton(system, self._linear, stages, options, stats)
        system.move_to(0.0, system.initial)
        self._guards, self._revision = guards(weak), -1
        data = [each for part in weak.parts for each in part.data.values()]
        self.reacts = any(map(weak.uses_u, [weak.reaction, weak.source, *data]))
        # Without these, K is positive definite unless a growing term outruns the step.
        self._may_outrun = stages == 1 and not weak.advects and not weak.uses_u(weak.kappa)

    def solve(self, equations: Equations) -> Array:
        self._check_signs(equations.times)
        try:
            if self._newton is None:
                increments = self._solve_linear(equations)
            else:
                increments = self._newton.solve(equations)
                self._check_growth(increments)
        except StepFailure as failure:
            self._linear.start_over()
            raise self._explained(failure, equations) from None
        for guard in self._guards:
            if guard.uses_u:
                self._system.move_to(equations.times[-1], equations.start + increments[-1])
                guard.check(equations.times[-1])
        return increments

    def mass(self, values: Array) -> Array:
        return self._work.apply(self._system.mass.mult, values)

    def response(self, defects: Array) -> Array:
        return self._linear.solve_roughly(defects)

    def onto_constraints(self, t: float, value: Array) -> Array:
        return self._system.onto_constraints(t, value)

    def growth_rate(self, t: float, value: Array, direction: Array) -> float:
        change = _PROBE * direction * (1 - self.constrained)
        gain, inertia = (self._work.dot(change, each) for each in self._probed(t, value, change))
        return gain / inertia if inertia else 0.0

    def local_growth_rate(self, t: float, value: Array, size: float) -> float:
        if self._newton is None or not size:  # Errors then grow no faster than the solution.
            return 0.0
        change = np.full(len(value), _PROBE * size)
        nodes = self._system.weak.space.dofmap.dof_layout.num_dofs
        gain, inertia, fixed = (
            each.reshape(-1, nodes).sum(axis=1)
            for each in (*self._probed(t, value, change), self.constrained)
        )
        return self.largest(np.fmax(gain[fixed == 0] / inertia[fixed == 0], 0.0)).item()

    def largest(self, *arrays: Array) -> Array:
        largest = np.array([abs(array).max(initial=0.0) for array in arrays])
        largest[np.isnan(largest)] = np.inf
        return self._work.reduce(largest, MPI.MAX)

    def _probed(self, t: float, value: Array, change: Array) -> tuple[Array, Array]:
        """What a small change of `value` adds to −R, and M times the change."""
        moved, kept = self.residual(np.array([t, t]), np.array([value + change, value]))
        return kept - moved, self.mass(change[None])[0]

    def _solve_linear(self, equations: Equations) -> Array:
        times, coupling, memory, start, guess = equations
        self._linear.update(coupling, times)
        rhs = self._system.residual(times, start[None].repeat(len(times), axis=0))
        rhs += self.mass(memory)
        rhs *= -1.0
        increments = self._linear.solve(rhs, start, guess)
        work_done = self._work.dot(increments, rhs)
        if not math.isfinite(work_done):
            raise StepFailure("the solution is not finite")
        if work_done < 0:
            self._check_growth(increments)
        return increments

    def _check_growth(self, increments: Array) -> None:
        """Refuse a step along which K is negative: its answer would have the wrong sign."""
        if self._may_outrun:
            free = increments * (1 - self.constrained)
            if self._work.dot(free, self._linear.multiply(free)) < 0:
                raise StepFailure(
                    "it is unstable, because the solution grows too fast for so long a step or "
                    "the penalty is too small"
                )

    def _check_signs(self, times: Array) -> None:
        changed, self._revision = self._revision != self._system.revision, self._system.revision
        for guard in self._guards:
            if changed:
                guard.forget()
            if not guard.uses_u and (changed or not guard.steady):
                for t in times.tolist():
                    guard.check(t)

    def _explained(self, failure: StepFailure, equations: Equations) -> Exception:
        """Blame a coefficient if one is not finite even at the last good level."""
        system, (times, _, _, start, _) = self._system, equations
        at_start = system.residual(times, start[None].repeat(len(times), axis=0))
        for t, size in zip(times.tolist(), self.largest(*at_start), strict=True):
            if size == np.inf:
                system.move_to(t, start)
                names = [name for name in system.weak.binder.bound if name != "initial"]
                name = first_not_finite(system.weak, t, names) or "a coefficient or the penalty"
                return InputError(
                    f"{name} is not finite (NaN or infinite) somewhere at t = {t:.6g}. Look for a "
                    "division by zero, or a root, logarithm or power of a negative number."
                )
        if rooted := root_of_u(system.weak):
            return StepFailure(
                f"{failure}; {rooted} holds a root, logarithm or fractional power, which has no "
                "finite slope where u reaches 0, so write ufl.max_value(u, 1e-9) for u there"
            )
        return failure

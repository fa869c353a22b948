"""D^α u + (1 + t²) [−((1 + x) u′)′ + u] = f on (0, π), with u = 0 at both ends and at t = 0.

Example 2 of Maji and Natesan: f is such that u = t^α x sin x.
"""

import math
from collections.abc import Callable, Sequence

import ufl
from mpi4py import MPI
from ufl.classes import Expr

import dgfrac
from dgfrac import verification

LENGTH = math.pi


def exact(alpha: float) -> Callable[[Expr, Expr], Expr]:
    return lambda x, t: t**alpha * x[0] * ufl.sin(x[0])


def problem(alpha: float) -> dgfrac.Problem:
    equation = dgfrac.Problem(
        dgfrac.Caputo(alpha),
        diffusion=lambda x, t: (1 + t**2) * (1 + x[0]),
        reaction=lambda t, u: (1 + t**2) * u,
    )
    return verification.manufacture(equation, exact(alpha))


def main(alpha: float = 0.6, cells: Sequence[int] = (20, 40, 80)) -> verification.Convergence:
    """Return a convergence study: weak boundary values cost half an order of superconvergence."""

    def measure(count: int) -> dict[str, float]:
        domain = dgfrac.interval(0, LENGTH, count)
        times = dgfrac.Graded(1, round(count ** (2 / (2 - alpha))))
        found = {}
        for kind in ("weak", "strong"):
            space = dgfrac.NIPG(1, penalty=lambda h: 1 / h, dirichlet=kind)
            solution = dgfrac.solve(problem(alpha), domain, times, space=space)
            found[kind] = verification.errors(solution, exact(alpha))["discrete_energy"]
        return found

    study = verification.convergence_study(measure, cells)
    if MPI.COMM_WORLD.rank == 0:
        print(f"Discrete energy error at t = 1, by kind of boundary values\n{study}")
    return study


if __name__ == "__main__":
    main()

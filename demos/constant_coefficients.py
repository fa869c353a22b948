"""D^α u − u″ + u = f on (0, π), with u = 0 at both ends and at t = 0.

Example 1 of Maji and Natesan: f is such that u = (t^α + t³) sin x.
"""

import math
from collections.abc import Callable

import ufl
from mpi4py import MPI
from ufl.classes import Expr

import dgfrac
from dgfrac import verification

LENGTH = math.pi


def exact(alpha: float) -> Callable[[Expr, Expr], Expr]:
    return lambda x, t: (t**alpha + t**3) * ufl.sin(x[0])


def problem(alpha: float) -> dgfrac.Problem:
    equation = dgfrac.Problem(dgfrac.Caputo(alpha), reaction=lambda u: u)
    return verification.manufacture(equation, exact(alpha))


def main(alpha: float = 0.6, cells: int = 40, steps: int = 194) -> dict[str, float]:
    """Return the errors at t = 1."""
    solution = dgfrac.solve(
        problem(alpha),
        dgfrac.interval(0, LENGTH, cells),
        dgfrac.Graded(1, steps),
        space=dgfrac.NIPG(1, penalty=lambda h: 1 / h),
    )
    errors = verification.errors(solution, exact(alpha))
    if MPI.COMM_WORLD.rank == 0:
        for norm, error in errors.items():
            print(f"{norm} error at t = 1: {error:.4e}")
    return errors


if __name__ == "__main__":
    main()

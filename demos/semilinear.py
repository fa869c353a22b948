"""D^α u − u″ − exp(−u) = f on (0, 1), with u = 0 at both ends and u = x² − x at t = 0.

Example 3 of Maji and Natesan: f is such that u = (1 + t^α + t³)(x² − x).
"""

from collections.abc import Callable

import ufl
from mpi4py import MPI
from ufl.classes import Expr

import dgfrac
from dgfrac import verification

LENGTH = 1.0


def exact(alpha: float) -> Callable[[Expr, Expr], Expr]:
    return lambda x, t: (1 + t**alpha + t**3) * (x[0] ** 2 - x[0])


def problem(alpha: float) -> dgfrac.Problem:
    equation = dgfrac.Problem(dgfrac.Caputo(alpha), reaction=lambda u: -ufl.exp(-u))
    return verification.manufacture(equation, exact(alpha))


def main(alpha: float = 0.6, size: int = 64) -> float:
    """Return the largest L² error over all levels, with `size` cells and as many steps."""
    domain, times = dgfrac.interval(0, LENGTH, size), dgfrac.Graded(1, size)
    space = dgfrac.NIPG(2, penalty=lambda h: 1 / h, dirichlet="weak")
    levels = dgfrac.steps(problem(alpha), domain, times, space=space)
    largest = verification.errors(levels, exact(alpha), norms="l2")["l2"]
    if MPI.COMM_WORLD.rank == 0:
        print(f"Largest L² error: {largest:.4e}")
    return largest


if __name__ == "__main__":
    main()

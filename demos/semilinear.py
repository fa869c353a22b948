"""D^α u − u″ − exp(−u) = f on (0, 1), with u = 0 at both ends and u = x² − x at t = 0.

Example 3 of Maji and Natesan: f is such that u = (1 + t^α + t³)(x² − x).
"""

import ufl
from mpi4py import MPI

import dgfrac
from dgfrac import verification

LENGTH = 1.0


def exact(alpha):
    return lambda x, t: (1 + t**alpha + t**3) * (x[0] ** 2 - x[0])


def problem(alpha):
    equation = dgfrac.Problem(dgfrac.Caputo(alpha), reaction=lambda u: -ufl.exp(-u))
    return verification.manufacture(equation, exact(alpha))


def main(alpha=0.5, cells=64, steps=64):
    """Draw the paper's figure, and return the errors at t = 1."""
    solution = dgfrac.solve(
        problem(alpha),
        dgfrac.interval(0, LENGTH, cells),
        dgfrac.Graded(1, steps),
        space=dgfrac.NIPG(2, penalty=lambda h: 1 / h, dirichlet="weak"),
        save_at="all",
    )
    verification.plot_surface(solution, "results/semilinear_surface.png")
    verification.plot_error(solution, exact(alpha), "results/semilinear_error.png")
    return verification.errors(solution[-1], exact(alpha))


if __name__ == "__main__":
    errors = main()
    if MPI.COMM_WORLD.rank == 0:
        for norm, error in errors.items():
            print(f"{norm} error at t = 1: {error:.4e}")

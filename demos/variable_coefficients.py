"""D^α u + (1 + t²) [−((1 + x) u′)′ + u] = f on (0, π), with u = 0 at both ends and at t = 0.

Example 2 of Maji and Natesan: f is such that u = t^α x sin x.
"""

import math

import ufl
from mpi4py import MPI

import dgfrac
from dgfrac import verification

LENGTH = math.pi


def exact(alpha):
    return lambda x, t: t**alpha * x[0] * ufl.sin(x[0])


def problem(alpha):
    equation = dgfrac.Problem(
        dgfrac.Caputo(alpha),
        diffusion=lambda x, t: (1 + t**2) * (1 + x[0]),
        reaction=lambda t, u: (1 + t**2) * u,
    )
    return verification.manufacture(equation, exact(alpha))


def main(alpha=0.6, cells=64, steps=64):
    """Draw the paper's figure, and return the errors at t = 1."""
    solution = dgfrac.solve(
        problem(alpha),
        dgfrac.interval(0, LENGTH, cells),
        dgfrac.Graded(1, steps),
        space=dgfrac.NIPG(1, penalty=lambda h: 1 / h, dirichlet="weak"),
        save_at="all",
    )
    verification.plot_surface(solution, "results/variable_coefficients_surface.png")
    verification.plot_error(solution, exact(alpha), "results/variable_coefficients_error.png")
    return verification.errors(solution[-1], exact(alpha))


if __name__ == "__main__":
    errors = main()
    if MPI.COMM_WORLD.rank == 0:
        for norm, error in errors.items():
            print(f"{norm} error at t = 1: {error:.4e}")

"""D^0.7 u − (κ u′)′ + 2u/(1 + u) = f on (0, 1), with u(0, t) = 1, a closed right end and u = 0 at
t = 0.

A nutrient seeps into tissue that consumes it. κ = (1 − 0.9 exp(−100 (x − 0.5)²)) (1 + u/2) has a
barrier in the middle, and f is a dose near x = 0.8 that fades with time. No exact solution is
known, so the script also manufactures one for the same coefficients, to check the order.
"""

import numpy as np
import ufl
from mpi4py import MPI
from ufl.classes import Expr

import dgfrac
from dgfrac import verification


def bump(x: Expr, centre: float) -> Expr:
    return ufl.exp(-100 * (x[0] - centre) ** 2)


PROBLEM = dgfrac.Problem(
    dgfrac.Caputo(0.7),
    diffusion=lambda x, u: (1 - 0.9 * bump(x, 0.5)) * (1 + u / 2),
    reaction=lambda u: 2 * u / (1 + u),
    source=lambda x, t: 10 * ufl.exp(-5 * t) * bump(x, 0.8),
    boundary={"left": dgfrac.Dirichlet(1), "right": dgfrac.Neumann(0)},
)
SPACE = dgfrac.SIPG(2)
POINTS = (0.25, 0.5, 0.75, 1.0)


def exact(x: Expr, t: Expr) -> Expr:
    return 1 + t * ufl.cos(2 * x[0])


def check(cells: int) -> dict[str, float]:
    problem = verification.manufacture(PROBLEM, exact)
    solution = dgfrac.solve(problem, dgfrac.interval(0, 1, cells), [0, 0.5, 1], space=SPACE)
    return verification.errors(solution, exact, norms=("l2", "dg_energy"))


def main(cells: int = 64, steps: int = 100) -> tuple[np.ndarray, verification.Convergence]:
    """Return u at the points at t = 1, and the check's convergence study."""
    solution = dgfrac.solve(
        PROBLEM, dgfrac.interval(0, 1, cells), dgfrac.Graded(1, steps), space=SPACE, save_at="all"
    )
    verification.plot_surface(solution, "results/own_coefficients.png")
    values = solution[-1].sample(POINTS)
    study = verification.convergence_study(check, [16, 32, 64, 128])
    if MPI.COMM_WORLD.rank == 0:
        print(f"u at t = 1 and x = {POINTS}: {values.round(4)}\n\n{study}")
    return values, study


if __name__ == "__main__":
    main()

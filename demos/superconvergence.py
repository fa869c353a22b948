"""D^0.5 u + (1 + t²) [−((1 + x) u′)′ + u] = f on (0, π), with f such that u = t x sin x.

Where does NIPG reach the order k + 1 in the discrete energy norm? It needs strong boundary values,
and an odd degree k or a larger penalty. L1 is exact for this u, so the error comes from space.
"""

import math
from collections.abc import Sequence
from typing import Any

import ufl
from mpi4py import MPI
from ufl.classes import Expr

import dgfrac
from dgfrac import verification

CELLS = (20, 40, 80, 160)
PENALTIES = {"1/h": lambda h: 1 / h, "1/h³": lambda h: 1 / h**3}
# With 1/h³ and higher degrees, rounding sets in before the order settles.
CASES: dict[tuple[Any, str], tuple[int, ...]] = {
    ("weak", "1/h"): (1, 2, 3, 4),
    ("strong", "1/h"): (1, 2, 3, 4),
    ("strong", "1/h³"): (1, 2),
}


def exact(x: Expr, t: Expr) -> Expr:
    return t * x[0] * ufl.sin(x[0])


EQUATION = dgfrac.Problem(
    dgfrac.Caputo(0.5),
    diffusion=lambda x, t: (1 + t**2) * (1 + x[0]),
    reaction=lambda t, u: (1 + t**2) * u,
)


def study(
    space: dgfrac.NIPG,
    cells: Sequence[int] = CELLS,
    norms: Sequence[str] = ("l2", "dg_energy", "discrete_energy"),
) -> verification.Convergence:
    """The errors at t = 1 of one method in space."""
    problem = verification.manufacture(EQUATION, exact)

    def measure(count: int) -> dict[str, float]:
        domain = dgfrac.interval(0, math.pi, count)
        solution = dgfrac.solve(problem, domain, [0, 0.5, 1], space=space)
        return verification.errors(solution, exact, norms=norms)

    return verification.convergence_study(measure, cells)


def main() -> dict[tuple[str, str, int], verification.Convergence]:
    """Return the studies, by kind of boundary values, penalty and degree."""
    studies, lines = {}, ["Order in the discrete energy norm; the theorem says k + 1."]
    for (dirichlet, penalty), degrees in CASES.items():
        curves = {}
        lines.append(f"{dirichlet}, σ = {penalty}".ljust(16))
        for k in degrees:
            found = study(dgfrac.NIPG(k, penalty=PENALTIES[penalty], dirichlet=dirichlet))
            studies[dirichlet, penalty, k] = found
            curves[f"{dirichlet}, σ = {penalty}, k = {k}"] = found.errors["discrete_energy"]
            lines[-1] += f"   k = {k}: {found.orders['discrete_energy'][-1]:.2f}"
        name = dirichlet if penalty == "1/h" else "large_penalty"
        verification.Convergence(CELLS, curves).save(f"results/superconvergence_{name}.png")
    if MPI.COMM_WORLD.rank == 0:
        print(*lines, sep="\n")
    return studies


if __name__ == "__main__":
    main()

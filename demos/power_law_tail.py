"""u′ + β D^α u − κ u″ + v u′ = 0 on (0, 2): a pulse of tracer in a column that holds some back.

This is the mobile–immobile model. Long after the pulse, the concentration at x falls as
pulse · β (x/v + κ/v²) α t^(−1−α) / Γ(1 − α), where ordinary transport falls exponentially. The
script reads α and β back from that tail.
"""

import math
from pathlib import Path

import numpy as np
import ufl
from matplotlib.figure import Figure
from mpi4py import MPI

import dgfrac

ALPHA, BETA, VELOCITY, DIFFUSION = 0.4, 0.3, 1.0, 0.02
PULSE, PROBE = 0.5, 1.0
TIMES = np.geomspace(0.4, 4000, 161)
LATE = TIMES > 1000
DELAY = PROBE / VELOCITY + DIFFUSION / VELOCITY**2  # the mean travel time without retention


def breakthrough(beta: float) -> np.ndarray:
    problem = dgfrac.Problem(
        dgfrac.Caputo(1) + beta * dgfrac.Caputo(ALPHA),
        diffusion=DIFFUSION,
        velocity=VELOCITY,
        boundary={"left": dgfrac.Inflow(lambda t: ufl.conditional(t < PULSE, 1, 0))},
    )
    # The tail is a millionth of the peak, and the tolerance is relative to the peak.
    times = dgfrac.Adaptive(TIMES[-1], 1e-10)
    column = dgfrac.interval(0, 2, 40)
    solution = dgfrac.solve(problem, column, times, space=dgfrac.NIPG(3), save_at=TIMES)
    return solution.sample([PROBE])[:, 0]


def tail(alpha: float, beta: float, t: np.ndarray) -> np.ndarray:
    return PULSE * beta * DELAY * alpha / math.gamma(1 - alpha) * t ** (-1 - alpha)


def draw(curve: np.ndarray, alpha: float) -> None:
    ordinary = breakthrough(0.0)
    if MPI.COMM_WORLD.rank > 0:
        return
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes, after = figure.subplots(), TIMES[TIMES > 2]
    axes.loglog(TIMES, curve, label=f"mobile–immobile, α = {ALPHA}")
    axes.loglog(TIMES, ordinary, label="ordinary transport")
    axes.loglog(after, tail(ALPHA, BETA, after), "k--", linewidth=1, label="the tail in theory")
    axes.set(xlabel="t", ylabel=f"concentration at x = {PROBE:g}", ylim=(1e-7, 2))
    axes.set_title(f"The computed tail has the slope −{1 + alpha:.3f}")
    axes.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/power_law_tail.png", dpi=110)


def main() -> tuple[float, float]:
    """Return α and β, as the straight line through the late tail gives them."""
    curve = breakthrough(BETA)
    alpha = -np.polyfit(np.log(TIMES[LATE]), np.log(curve[LATE]), 1)[0] - 1
    beta = np.mean(curve[LATE] / tail(alpha, 1.0, TIMES[LATE]))
    draw(curve, alpha)
    return float(alpha), float(beta)


if __name__ == "__main__":
    alpha, beta = main()
    if MPI.COMM_WORLD.rank == 0:
        print(f"From the tail: α = {alpha:.4f} and β = {beta:.4f}, for {ALPHA} and {BETA}.")

"""The cost of a three-parameter fit, in forward solves. The target is at most 80.

Order, velocity and diffusivity are fitted to a noisy breakthrough curve, from two starts that are
off by half, with the checks of the mesh and the time steps. The dearer fit is reported.
"""

import time
from collections.abc import Callable
from functools import partial
from statistics import median

import numpy as np

import dgfrac

TRUE_VALUES = {"order": 0.65, "velocity": 1.0, "diffusion": 0.1}
STARTS = [(0.325, 1.5, 0.05), (0.975, 0.5, 0.15)]
TIMES, PROBE, NOISE = np.linspace(0.1, 4, 40), 1.0, 0.003


def model(order: float, velocity: float, diffusion: float) -> dgfrac.Problem:
    inlet = {"left": dgfrac.Inflow(1.0)}
    return dgfrac.Problem(
        dgfrac.Caputo(order), velocity=velocity, diffusion=diffusion, boundary=inlet
    )


def measure() -> dict[str, float]:
    """The solves counted, and the fit's CPU time over that of one solve with the true values."""
    domain, levels, space = dgfrac.interval(0, 2, 64), dgfrac.Adaptive(4, 1e-5), dgfrac.NIPG(3)

    def forward() -> np.ndarray:
        solution = dgfrac.solve(model(**TRUE_VALUES), domain, levels, space=space, save_at=TIMES)
        return solution.sample(PROBE)[:, 0]

    noise = NOISE * np.random.default_rng(0).normal(size=len(TIMES))
    data = dgfrac.Measurements(t=TIMES, x=PROBE, value=forward() + noise)

    def fit(order: float, velocity: float, diffusion: float) -> dgfrac.Fit:
        free = {
            "order": (order, 0, 1),
            "velocity": (velocity, 0, 9),
            "diffusion": (diffusion, 0, 9),
        }
        result = dgfrac.fit(model, domain, data, free, times=levels, space=space, progress=False)
        if any(abs(result.values[k] - v) > 3 * result.stderr[k] for k, v in TRUE_VALUES.items()):
            raise RuntimeError(
                f"The fit missed the true values, so its cost means nothing.\n{result}"
            )
        return result

    counts = [fit(*start).solves for start in STARTS]  # This also compiles the forms.
    solves, fits = [], []
    for start in STARTS:
        solves += [_seconds(forward) for _ in range(5)]
        fits.append(_seconds(partial(fit, *start)))
    return {
        "solves by count": max(counts),
        "solves by time": max(fits) / median(solves),
        "seconds for a solve": median(solves),
        "seconds for the fit": max(fits),
    }


def _seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


if __name__ == "__main__":
    for name, figure in measure().items():
        print(f"{name}: {figure:.3g}")

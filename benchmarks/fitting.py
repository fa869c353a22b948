"""The cost of a three-parameter fit, in forward solves. The target is at most 80.

Order, velocity and diffusivity are fitted to a noisy breakthrough curve, from two starts that are
off by half, with the checks of the mesh and the time steps. The dearer fit is reported.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

import dgfrac
from benchmarks.measuring import Row, against, race

TRUE_VALUES = {"order": 0.65, "velocity": 1.0, "diffusion": 0.1}
STARTS = [(0.325, 1.5, 0.05), (0.975, 0.5, 0.15)]
TIMES, PROBE, NOISE = np.linspace(0.1, 4, 40), 1.0, 0.003


def model(order: float, velocity: float, diffusion: float) -> dgfrac.Problem:
    inlet = {"left": dgfrac.Inflow(1.0)}
    return dgfrac.Problem(
        dgfrac.Caputo(order), velocity=velocity, diffusion=diffusion, boundary=inlet
    )


def rows() -> Iterator[Row]:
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
    (solve, _), *fits = race(forward, *(partial(fit, *start) for start in STARTS))
    dearer = max(seconds for seconds, _ in fits)
    yield Row("solves in a fit of three parameters", "", max(counts), at_most=80)
    yield Row("that fit ÷ one adaptive solve", against(dearer, solve), dearer / solve, at_most=80)

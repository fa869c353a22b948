"""ρ u″ − div(σ(u) + τ^α D^α σ(u)) = 0: a clamped beam is struck, and rings down.

σ is Hooke's stress in a thin plate, and the material is a fractional Kelvin–Voigt solid. The
inertia is a derivative of order 2, and the damping one of order α on the stiffness.
"""

from pathlib import Path

from mpi4py import MPI  # before DOLFINx, whose wheel needs it loaded

# isort: split
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from ufl import dx, inner

import dgfrac

LENGTH, HEIGHT = 1.0, 0.1
MODULUS, POISSON, DENSITY = 4000.0, 0.3, 1.0
ORDERS, RELAXATION = (0.3, 0.7), 0.002
TIMES = np.linspace(0, 8, 401)


def stress(u: ufl.Coefficient) -> ufl.Coefficient:
    strain = ufl.sym(ufl.grad(u))
    swelling = POISSON / (1 - POISSON) * ufl.tr(strain) * ufl.Identity(2)
    return MODULUS / (1 + POISSON) * (strain + swelling)


def problem(order: float, beam: dgfrac.Domain) -> dgfrac.Variational:
    space = fem.functionspace(beam.mesh, ("Lagrange", 2, (2,)))
    u, v, blow = fem.Function(space), ufl.TestFunction(space), fem.Function(space)
    blow.interpolate(lambda x: (0 * x[0], (x[0] / LENGTH) ** 2))
    clamped = fem.locate_dofs_topological(space, 1, beam.facets("left"))

    stiffness = inner(stress(u), ufl.grad(v)) * dx
    inertia, damping = dgfrac.Caputo(2), RELAXATION**order * dgfrac.Caputo(order)
    F = inertia(DENSITY * inner(u, v) * dx) + stiffness + damping(stiffness)
    wall = fem.dirichletbc(np.zeros(2), clamped, space)
    return dgfrac.Variational(F, u, bcs=[wall], initial_rate=blow)


def draw(tips: np.ndarray, outlines: np.ndarray) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    shapes, curves = figure.subplots(1, 2, width_ratios=[2, 3])
    for outline, shade in zip(outlines, np.linspace(0.15, 0.8, len(outlines)), strict=True):
        shapes.fill(*outline.T, facecolor="C0", edgecolor="navy", alpha=shade, linewidth=0.6)
    shapes.axvspan(-0.06, 0, color="0.6")
    shapes.set(aspect="equal", title="the first swing", ylim=(-0.3, 0.4))
    shapes.set_axis_off()
    for order, tip in zip(ORDERS, tips, strict=True):
        curves.plot(TIMES, tip, label=f"α = {order:g}", linewidth=1.2)
    curves.set(xlabel="t", ylabel="deflection of the tip")
    curves.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/viscoelastic_beam.png", dpi=110)


def main(cells: int = 12) -> np.ndarray:
    """Return the deflection of the tip at `TIMES`, for each order."""
    beam = dgfrac.rectangle((0, 0), (LENGTH, HEIGHT), (cells, 1), cell="quadrilateral")
    times = dgfrac.Adaptive(TIMES[-1], 1e-3)
    solutions = [dgfrac.solve(problem(order, beam), beam, times, save_at=TIMES) for order in ORDERS]
    tips = np.array([each.field(1).sample([(LENGTH, HEIGHT / 2)])[:, 0] for each in solutions])

    x = np.linspace(0, LENGTH, 30)
    edge = np.column_stack([np.append(x, x[::-1]), np.repeat([0, HEIGHT], len(x))])
    outlines = edge + solutions[-1].sample(edge)[[12, 20, 28, 36]]
    if MPI.COMM_WORLD.rank == 0:
        draw(tips, outlines)
    return tips


if __name__ == "__main__":
    main()

"""Solutions without any error in time, which use none of the time schemes."""

import numpy as np
import ufl
from mpi4py import MPI
from pymittagleffler import mittag_leffler
from scipy import sparse
from scipy.sparse.linalg import spsolve

import dgfrac
from dgfrac.mesh.probes import Probes
from dgfrac.space.assembly.semidiscrete import SemiDiscrete
from dgfrac.space.assembly.workspace import Workspace
from dgfrac.space.formulations.formulate import formulate

CLOSED = dgfrac.Neumann(0.0)


def solve_scalar(derivative, times, *, scheme=None, save_at="all", **coefficients):
    """Run an equation without x, as a PDE with closed ends. Return the solution and its values."""
    problem = dgfrac.Problem(derivative, diffusion=0.0, boundary=CLOSED, **coefficients)
    domain = dgfrac.interval(0.0, 1.0, 2)
    solution = dgfrac.solve(problem, domain, times, scheme=scheme, save_at=save_at)
    return solution, solution.sample([0.3])[:, 0]


def concealed(t, x):
    """t, in a form from which the solver cannot read off the time of a switch or a peak."""
    return t + 1e-30 * ufl.CellVolume(ufl.domain.extract_unique_domain(x))


def decay(rate):
    """The coefficients of D y = −rate · y, y(0) = 1."""
    return {"reaction": lambda u: (rate + 1e-300) * u, "initial": 1.0}


def relaxation(order, rate, times):
    """The solution of that equation for `Caputo(order)`."""
    arguments = -rate * np.asarray(times, dtype=float) ** order
    return np.exp(arguments) if order == 1 else mittag_leffler(arguments, order, 1.0).real


def talbot(transform, t, points=26):
    """Invert a Laplace transform on the contour of Trefethen, Weideman and Schmelzer."""
    angles = (np.arange(points // 2) + 0.5) * 2 * np.pi / points
    cot = 1 / np.tan(0.6407 * angles)
    z = points / t * (0.5017 * angles * cot - 0.6122 + 0.2645j * angles)
    dz = points / t * (0.5017 * (cot - 0.6407 * angles * (1 + cot**2)) + 0.2645j)
    terms = [np.exp(s * t) * ds * transform(s) for s, ds in zip(z, dz, strict=True)]
    return 2 / points * np.sum(terms, axis=0).imag


def semidiscrete_solution(problem, cells, space, points, symbol):
    """t ↦ u(t, points) for a linear problem with steady data on (0, 1), discrete only in space.

    `symbol(s)` is what the derivative multiplies a Laplace transform by.
    """
    formulation = formulate(problem, dgfrac.interval(0.0, 1.0, cells, comm=MPI.COMM_SELF), space)
    with Workspace(formulation.space) as work:
        system = SemiDiscrete(formulation, work)
        mass, stiffness = (
            sparse.csr_array(matrix.getValuesCSR()[::-1])
            for matrix in (system.storages[0].matrix, system.residual.matrix)
        )
        mass = sparse.diags_array(1 - system.constrained) @ mass
        load = system.residual.load.at(np.ones(1))[0]
    probes, start = Probes(formulation.space, points), system.initial

    def transform(s):
        return spsolve(symbol(s) * mass + stiffness, (symbol(s) * (mass @ start) - load) / s)

    return lambda t: probes(talbot(transform, t) if t > 0 else start)

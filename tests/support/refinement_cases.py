"""Problems with exact solutions that a mesh of a few cells does not resolve, and true errors."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from mpi4py import MPI
from scipy.special import erf, erfc, erfcx, j1

import dgfrac
from dgfrac.mesh.grids import ghosted_mesh
from dgfrac.mesh.ordering import cell_nodes

HEAT, HALF = dgfrac.Caputo(1), dgfrac.Caputo(0.5)
CLOSED = dgfrac.Neumann(0)


class Case(NamedTuple):
    """`exact(x, t)` takes x of shape (dimension, n)."""

    problem: Any
    domain: Callable[[], dgfrac.Domain]
    saved: list[float]
    exact: Callable[..., Any]

    def solve(self, space, time_tolerance, domain=None, **options):
        times = dgfrac.Adaptive(self.saved[-1], time_tolerance)
        domain = domain or self.domain()
        return dgfrac.solve(self.problem, domain, times, space=space, save_at=self.saved, **options)


def true_error(solution, exact, power=0):
    """The largest L² error over the largest L² norm, with the weight x^power, on simplices."""
    mesh = solution.domain.mesh
    points, weights = basix.make_quadrature(mesh.basix_cell(), 10)
    if mesh.topology.dim == 1:  # Thin layers lie at the ends of cells.
        cuts = np.geomspace(1e-7, 0.04, 12)
        cuts = np.r_[0, cuts, np.linspace(0.1, 0.9, 17), 1 - cuts[::-1], 1]
        points = np.vstack([a + (b - a) * points for a, b in pairwise(cuts)])
        weights = np.outer(np.diff(cuts), weights).ravel()
    nodes = cell_nodes(mesh)
    shapes = mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, points)[..., 0]
    x = np.einsum("qn,cnx->xcq", shapes[0], nodes)
    volumes = abs(np.linalg.det(np.einsum("dqn,cnx->cqxd", shapes[1:], nodes))) * weights
    volumes *= x[0] ** power
    squares = []
    for level in solution:
        space = level.u.function_space
        basis = space.element.basix_element.tabulate(0, points)[0, :, :, 0]
        found = level.u.x.array[space.dofmap.list[: len(nodes)]] @ basis.T
        wanted = exact(x.reshape(len(x), -1), level.t).reshape(found.shape)
        squares.append([np.sum(volumes * (found - wanted) ** 2), np.sum(volumes * wanted**2)])
    error, norm = np.sqrt(mesh.comm.allreduce(np.array(squares))).max(axis=0)
    return error / norm


def from_laplace(transform, t, points=24):
    """The inverse Laplace transform on Talbot's contour, with Weideman's (2006) parameters."""
    angles = (np.arange(points // 2) + 0.5) * 2 * np.pi / points
    contour = 0.5017 * angles / np.tan(0.6407 * angles) - 0.6122 + 0.2645j * angles
    slopes = 0.5017 * (1 / np.tan(0.6407 * angles) - 0.6407 * angles / np.sin(0.6407 * angles) ** 2)
    terms = zip(points / t * contour, slopes + 0.2645j, strict=True)
    return 2 / t * sum(np.exp(s * t) * transform(s) * slope for s, slope in terms).imag


def _front(x, t, kappa=1e-3):
    """Ogata and Banks's solution for u = 1 at the inlet."""
    behind, ahead = ((x[0] + sign * t) / np.sqrt(4 * kappa * t) for sign in (-1, 1))
    return (erfc(behind) + np.exp(-(behind**2)) * erfcx(ahead)) / 2


def _cooled(x, t):
    def transform(s):
        k = s**0.25
        return (1 - (np.exp(-k * x[0]) + np.exp(-k * (1 - x[0]))) / (1 + np.exp(-k))) / s

    return from_laplace(transform, t)


def _pay_off(x, t):
    z = (x[0] - 0.3) / np.sqrt(4 * t)
    return np.sqrt(t) * (z * erfc(-z) + np.exp(-(z**2)) / np.sqrt(np.pi))


def _spot(x, t, place=0.3, half_width=0.0):
    """A unit source on (−5, 5) with zero ends, outside the half-width that it is spread over."""

    def transform(s):
        k, low, high = s**0.25, np.minimum(x[0], place), np.maximum(x[0], place)
        green = np.sinh(k * (low + 5)) * np.sinh(k * (5 - high)) / (k * np.sinh(10 * k))
        if half_width:
            inside = np.maximum(half_width - (high - low), 0)
            green *= np.sinh(k * half_width) / (k * half_width)
            green -= (np.cosh(k * inside) - 1) / (2 * half_width * k**2)
        return green / s

    return from_laplace(transform, t)


def _skin(x, t, depth=1e-4):
    """A closed unit rod that is heated with unit power in a Gaussian skin, by its cosine series."""
    k = np.pi * np.arange(1, 12)[:, None]
    z = x[0] / depth
    steady = x[0] ** 2 / 2 - depth * (z * erf(z) + np.exp(-(z**2)) / np.sqrt(np.pi))
    modes = 2 * np.exp(-((k * depth) ** 2) / 4 - k**2 * t) / k**2 * np.cos(k * x[0])
    return t + steady + 1 / 3 + depth**2 / 4 - modes.sum(axis=0)


def _layers(x, t, kappa=0.01):
    """u = 1 on the left, κ = 1 up to 0.5 and then `kappa`, and closed on the right."""

    def transform(s):
        a, b, y = s**0.25, s**0.25 / np.sqrt(kappa), x[0] - 0.5
        slope = kappa * b * np.tanh(b / 2) / a
        left, right = (
            np.cosh(a * y) - slope * np.sinh(a * y),
            np.cosh(b * (0.5 - y)) / np.cosh(b / 2),
        )
        return np.where(y < 0, left, right) / (np.cosh(a / 2) + slope * np.sinh(a / 2)) / s

    return from_laplace(transform, t)


def _wave(x, t, exp=np.exp):
    """The travelling wave of Ablowitz and Zeppetella for Fisher's equation, with κ = 1/2400."""
    return (1 + exp(20 * (x[0] - 0.2) - 5 * t / 6)) ** -2


def _corner(x, t, m=np):
    """A multiple of the harmonic function that is singular at the corner of the L."""
    angle = m.pi * 3 / 4 + m.atan2(-x[0] - x[1], x[1] - x[0])
    return t * (x[0] ** 2 + x[1] ** 2) ** (1 / 3) * m.sin(2 * angle / 3)


def l_shape():
    """(−1, 1)² without its lower right quarter, in six triangles."""
    points = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)], float)
    cells = np.array([(0, i, i + 1) for i in range(1, 7)])
    return dgfrac.Domain(ghosted_mesh(MPI.COMM_WORLD, "triangle", points, cells))


def _disc(x, t, radius=0.005):
    """Unit mass on a disc about (0.43, 0.37) in the closed unit square, by its cosine series."""
    k = np.pi * np.arange(16)
    waves = np.maximum(np.hypot(k[:, None], k), 1e-30)
    along = [np.where(k > 0, 2, 1) * np.cos(k * centre) for centre in (0.43, 0.37)]
    sizes = np.outer(*along) * 2 * j1(waves * radius) / (waves * radius) * np.exp(-(waves**2) * t)
    return np.sum(np.cos(np.outer(x[0], k)) @ sizes * np.cos(np.outer(x[1], k)), axis=1)


def _rod(cells=2, **options):
    return lambda: dgfrac.interval(0, 1, cells, **options)


def _sines(x, m=np):
    return math.prod(m.sin(m.pi * x[i]) for i in range(len(x)))


def _within(distance, radius, value):
    return ufl.conditional(ufl.lt(distance, radius), value, 0)


FRONT = Case(
    dgfrac.Problem(HEAT, diffusion=1e-3, velocity=1, boundary={"left": dgfrac.Dirichlet(1)}),
    _rod(4),
    [0.5],
    _front,
)
OUTFLOW = Case(
    dgfrac.Problem(
        HEAT,
        diffusion=1e-3,
        velocity=1,
        initial=1,
        boundary={"left": dgfrac.Dirichlet(1), "right": dgfrac.Dirichlet(0)},
    ),
    _rod(4),
    [0.5],
    lambda x, t: 1 - np.exp(1e3 * (x[0] - 1)),
)
COOLED = Case(dgfrac.Problem(HALF, initial=1), _rod(), [1.0], _cooled)
EARLY = COOLED._replace(saved=[1e-10, 1.0])
PAY_OFF = Case(
    dgfrac.Problem(
        HEAT, initial=lambda x: ufl.max_value(x[0] - 0.3, 0), boundary={"right": dgfrac.Neumann(1)}
    ),
    lambda: dgfrac.interval(-2, 2, 3),
    [1e-4, 0.02],
    _pay_off,
)
POINT = Case(
    dgfrac.Problem(HALF, source=dgfrac.Point(0.3)), lambda: dgfrac.interval(-5, 5, 3), [1.0], _spot
)
STRIP = POINT._replace(
    problem=dgfrac.Problem(HALF, source=lambda x: _within(abs(x[0] - 0.3), 0.001, 500)),
    exact=lambda x, t: _spot(x, t, half_width=0.001),
)
SKIN = Case(
    dgfrac.Problem(
        HEAT,
        source=lambda x: 2e4 / np.sqrt(np.pi) * ufl.exp(-((x[0] / 1e-4) ** 2)),
        boundary=CLOSED,
    ),
    _rod(),
    [0.5],
    _skin,
)
LAYERS = Case(
    dgfrac.Problem(
        HALF, diffusion={"sand": 1, "clay": 0.01}, boundary={"left": dgfrac.Dirichlet(1)}
    ),
    _rod(regions={"sand": lambda x: x[0] < 0.5, "clay": lambda x: x[0] > 0.5}),
    [0.01, 1.0],
    _layers,
)
WAVE = Case(
    dgfrac.Problem(
        HEAT,
        diffusion=1 / 2400,
        reaction=lambda u: u**2 - u,
        initial=lambda x: _wave(x, 0, ufl.exp),
        boundary=dgfrac.Dirichlet(lambda x, t: _wave(x, t, ufl.exp)),
    ),
    _rod(4),
    [8.0],
    _wave,
)
L_SHAPE = Case(
    dgfrac.Problem(
        HALF,
        source=lambda x, t: t**0.5 / math.gamma(1.5) * _corner(x, 1, ufl),
        boundary=dgfrac.Dirichlet(lambda x, t: _corner(x, t, ufl)),
    ),
    l_shape,
    [1.0],
    _corner,
)
DISC = Case(
    dgfrac.Problem(
        HEAT,
        initial=lambda x: _within(
            (x[0] - 0.43) ** 2 + (x[1] - 0.37) ** 2, 0.005**2, 1 / (np.pi * 0.005**2)
        ),
        boundary=CLOSED,
    ),
    lambda: dgfrac.rectangle((0, 0), (1, 1), (2, 2)),
    [0.02],
    _disc,
)
SQUARE = Case(
    dgfrac.Problem(HALF, initial=lambda x: _sines(x, ufl)),
    lambda: dgfrac.rectangle((0, 0), (1, 1), (2, 2)),
    [1.0],
    lambda x, t: erfcx(len(x) * np.pi**2 * np.sqrt(t)) * _sines(x),
)
CUBE = SQUARE._replace(domain=lambda: dgfrac.box((0, 0, 0), (1, 1, 1), (1, 1, 1)))

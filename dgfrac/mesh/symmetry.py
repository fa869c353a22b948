"""Cylinders, balls and bodies of revolution, solved on a mesh of their radius."""

import math
from numbers import Real
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dgfrac.errors import InputError
from dgfrac.mesh.selections import bounding_box, side_tolerance

type Symmetry = str | float | None

_DIMENSIONS = {"cylindrical": 2, "spherical": 3}


def flow_dimension(symmetry: object, dim: int) -> float | None:
    """The number of dimensions that the radius x stands for, or None without symmetry."""
    if symmetry is None:
        return None
    if dim == 3:
        raise _refusal("A 3D mesh is the whole body, and takes no symmetry.")
    if dim == 2 and symmetry != "cylindrical":
        raise _refusal(
            f"In 2D, symmetry must be 'cylindrical', not {symmetry!r}: the mesh is turned about "
            "the axis x = 0. For a ball, use an interval, or turn a half disc."
        )
    if isinstance(symmetry, str) and symmetry in _DIMENSIONS:
        return _DIMENSIONS[symmetry]
    if isinstance(symmetry, Real) and not isinstance(symmetry, bool):
        dimension = float(symmetry)
        if 0 < dimension < math.inf:
            return dimension
    raise _refusal(
        "symmetry must be 'cylindrical', 'spherical' or a flow dimension above 0, "
        f"not {symmetry!r}."
    )


def reaches_axis(mesh: Mesh, dimension: float) -> bool:
    """Say whether the mesh begins at the radius 0, and refuse a negative radius. Collective."""
    bounds = bounding_box(mesh)
    radius, tolerance = bounds[0, 0], side_tolerance(bounds)[0]
    # An interval's ends are exact, and a well may be very thin beside its aquifer.
    if mesh.topology.dim == 1 and radius > 0:
        return False
    if radius < -tolerance:
        raise _refusal(
            f"With symmetry, x is the radius, which cannot be negative, but the mesh reaches "
            f"x = {radius:g}. Mesh only the part with x ≥ 0."
        )
    if radius <= tolerance and dimension < 1:
        raise _refusal(
            f"The flow dimension {dimension:g} gives an infinite area at the radius 0. "
            "Begin the interval at the radius of the well."
        )
    return bool(radius <= tolerance)


def unit_sphere_area(dimension: float) -> float:
    """2π in two dimensions, and 4π in three."""
    return float(2 * math.pi ** (dimension / 2) / math.gamma(dimension / 2))


def shell_area(mesh: Mesh, dimension: float) -> Any:
    """The area 2π^(n/2) xⁿ⁻¹ / Γ(n/2) of the sphere of radius x in n dimensions, in UFL."""
    radius = ufl.SpatialCoordinate(mesh)[0]
    unit_area = unit_sphere_area(dimension)
    if dimension in _DIMENSIONS.values():
        return unit_area * radius ** (int(dimension) - 1)
    # As constants, all other dimensions share their compiled forms.
    return fem.Constant(mesh, unit_area) * radius ** fem.Constant(mesh, dimension - 1)


def _refusal(message: str) -> InputError:
    return InputError(message, subject="symmetry")

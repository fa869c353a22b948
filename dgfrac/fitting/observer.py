"""Reading a run at the times and positions of the measurements."""

from collections.abc import Callable
from typing import Literal

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dgfrac.arrays import Array
from dgfrac.driver.level import Level
from dgfrac.driver.run import Run
from dgfrac.driver.schedule import saved_times
from dgfrac.errors import InputError
from dgfrac.fitting.measurements import Measurements
from dgfrac.mesh.domain import Domain
from dgfrac.mesh.probes import Probes
from dgfrac.space.assembly.compiling import compiled_expression
from dgfrac.space.weak_form import WeakForm
from dgfrac.time.step import NUDGE

type Quantity = Literal["resident", "flux"]


class Observer:
    """Gives u, or the flux-averaged u − (κ∇u·v)/|v|², for each measurement. Collective."""

    def __init__(self, domain: Domain, degree: int, data: Measurements, quantity: Quantity) -> None:
        self._data = data
        times = saved_times(data.t, data.t.max())
        assert times is not None
        self._rows = np.argsort(data.t)
        self._firsts = np.append(data.t[self._rows].searchsorted(times), len(data))
        inside = data.points[:, : domain.mesh.geometry.dim]
        points, self._columns = np.unique(inside, axis=0, return_inverse=True)
        space, self._averaged = domain.dg_space(degree), None
        if quantity == "flux":
            # This basis samples inside the cells, clear of walls and of jumps in κ and v.
            variant = basix.LagrangeVariant.legendre
            element = basix.ufl.element("DG", domain.mesh.basix_cell(), degree, variant)
            space = fem.functionspace(domain.mesh, element)
            self._averaged = fem.Function(space)
        self._probes = Probes(space, points)

    def __call__(self, run: Run) -> Array:
        """Step through a run that reports the measurements' times."""
        field, values = self._field(run.origin.quantities.weak), np.empty(len(self._data))
        for index, level in enumerate(run.levels(progress=False)):
            rows = self._rows[self._firsts[index] : self._firsts[index + 1]]
            values[rows] = self._probes(field(level))[self._columns.ravel()[rows]]
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            raise InputError(
                f"The model has no finite value at t = {self._data.t[row]:g} and the position "
                f"{self._data.points[row].tolist()}. A flux-averaged one needs a velocity there."
            )
        return values

    def _field(self, weak: WeakForm) -> Callable[[Level], Array]:
        averaged = self._averaged
        if averaged is None:
            return lambda level: level.values
        if not weak.advects:
            raise InputError(
                "A flux-averaged concentration needs a velocity. Give the problem one, or fit "
                "the quantity 'resident'."
            )
        u, v = weak.u, weak.velocity
        expression = compiled_expression(
            u - ufl.dot(weak.kappa * ufl.grad(u), v) / ufl.dot(v, v),
            averaged.function_space.element.interpolation_points,
            comm=weak.mesh.comm,
        )

        def field(level: Level) -> Array:
            weak.t.value, u.x.array[:] = level.t * (1 - NUDGE), level.values
            averaged.interpolate(expression)
            values: Array = averaged.x.array
            return values

        return field

"""When things happen in a problem's data."""

import numpy as np
import ufl
from mpi4py import MPI

from dgfrac.space.symbolic.events import events
from dgfrac.space.symbolic.literals import Expr, Number
from dgfrac.space.symbolic.separation import Uses
from dgfrac.space.weak_form import WeakForm
from dgfrac.time.stops import Events


def switches(weak: WeakForm, end: float) -> list[float]:
    """The times at which conditions on t alone change."""
    return list(events(weak.binder.bound.values(), end, for_switches=True).switches)


def events_and_passages(weak: WeakForm, end: float) -> Events:
    """The events in t alone, and as peaks the times when moving data passes the mesh's middle."""
    coefficients = weak.binder.bound.values()
    known = events(coefficients, end)
    moving = [each for each in coefficients if _moves(weak, each)]
    if not moving:
        return known
    middle = {ufl.SpatialCoordinate(weak.mesh): _middle(weak)}
    passages = events([ufl.replace(each, middle) for each in moving], end)
    return Events(known.switches, [*known.peaks, *passages.peaks, *passages.switches])


def _moves(weak: WeakForm, expression: Expr) -> bool:
    if Uses.TIME | Uses.SPACE not in weak.separator.uses(expression):
        return False
    return any(key.factor is None for key in weak.separator.split(expression))


def _middle(weak: WeakForm) -> Expr:
    nodes = weak.mesh.geometry.x[:, : weak.mesh.geometry.dim]
    reach = np.array([(sign * nodes).max(axis=0, initial=-np.inf) for sign in (1, -1)])
    weak.mesh.comm.Allreduce(MPI.IN_PLACE, reach, MPI.MAX)
    return ufl.as_vector([Number(weak.mesh, x) for x in (reach[0] - reach[1]) / 2])

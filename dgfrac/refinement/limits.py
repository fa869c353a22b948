"""When to give up refining: for want of memory, at a singular point, or at rounding errors."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from dgfrac.mesh.domain import Domain
from dgfrac.mesh.memory import available_bytes, bytes_needed
from dgfrac.mesh.ordering import cell_nodes
from dgfrac.mesh.selections import bounding_box
from dgfrac.refinement.estimate import Estimate, richer_method
from dgfrac.refinement.marking import Marking, worst_error
from dgfrac.refinement.meshes import cell_count
from dgfrac.refinement.refined import Refined

_PEAK_OVER_LEAST = 4  # `bytes_needed` counts neither factors nor the stages of a step.
_SMALLEST_CELL = 1e-10  # of the largest coordinate
_STALLED_ROUNDS = 8  # A layer 10,000 times thinner than its cell is reached in fewer.
_ROUNDING = 1e-6  # An error below this that stops falling is put down to rounding,
_ROUNDING_GROWTH = 8  # once the mesh has grown by this factor in vain.


class Limits:
    """Watches the rounds of one refinement."""

    def __init__(self, space: Refined) -> None:
        self._space = space
        self._halved, self._cells_then, self._rounds_since = np.inf, 0, 0
        self._was_hopeless = False

    def obstacle(
        self, domain: Domain, estimates: Sequence[Estimate], marking: Marking, saved: int
    ) -> str | None:
        """Why not to go on after this round, as the end of a sentence and a remedy. Collective."""
        error = worst_error(estimates, domain.comm)
        self._rounds_since += 1
        if error <= self._halved / 2:
            self._halved, self._cells_then, self._rounds_since = error, cell_count(domain), 0
        if error < _ROUNDING and cell_count(domain) > _ROUNDING_GROWTH * self._cells_then:
            return (
                "rounding errors grow as fast as finer cells gain. Take a higher degree, or a "
                "looser tolerance."
            )
        place, width = _worst_cell(domain, estimates, self._space.tolerance)
        is_tiny = width < _SMALLEST_CELL * np.abs(bounding_box(domain.mesh)).max()
        if is_tiny or self._rounds_since >= _STALLED_ROUNDS:
            return (
                f"u seems to be singular near {place}: cells of width {width:.1g} do not help. "
                "Keep the points `at` away from there, save at later times, or loosen the "
                "tolerance."
            )
        return self._want_of_memory(domain, marking, len(estimates), saved)

    def _want_of_memory(
        self, domain: Domain, marking: Marking, fields: int, saved: int
    ) -> str | None:
        topology = domain.mesh.topology
        degree = richer_method(self._space.method, topology.dim).degree
        for_a_cell = _PEAK_OVER_LEAST * bytes_needed(
            topology.cell_name(), fields**2, degree, extra_vectors=saved // _PEAK_OVER_LEAST
        )
        room = available_bytes(domain.comm)
        # One forecast from a coarse mesh may be far off, so it takes two in a row.
        is_hopeless = marking.final_cells * for_a_cell > room
        is_sure, self._was_hopeless = is_hopeless and self._was_hopeless, is_hopeless
        if not is_sure and marking.cells * for_a_cell <= room:
            return None
        cells = max(marking.cells, marking.final_cells)
        early = ", and name the times to save, since the earliest need the finest mesh"
        return (
            f"it would take about {cells:.1g} cells and {cells * for_a_cell / 1e9:.2g} GB of "
            f"memory, and {room / 1e9:.2g} GB can be had. Take a higher degree or a looser "
            f"tolerance{early if saved > 1 else ''}."
        )


def _worst_cell(
    domain: Domain, estimates: Sequence[Estimate], tolerance: float
) -> tuple[str, float]:
    """The middle, in words, and the width of the cell that stands most in the way."""
    errors = np.max([each.local for each in estimates], axis=0)
    if domain.comm.allreduce(errors.max(initial=0.0), MPI.MAX) <= tolerance:
        errors = np.max([each.shares * each.error**2 for each in estimates], axis=0)
    own: tuple[float, list[float], float] = (-1.0, [], 0.0)
    if len(errors):
        nodes = cell_nodes(domain.mesh)[errors.argmax()]
        own = errors.max(), nodes.mean(axis=0).tolist(), float(np.ptp(nodes, axis=0).max())
    _, middle, width = max(domain.comm.allgather(own))
    decimals = 4 - int(np.floor(np.log10(np.ptp(bounding_box(domain.mesh), axis=0).max())))
    words = ", ".join(f"{round(x, decimals) + 0.0:g}" for x in middle)
    return f"x = {words}" if len(middle) == 1 else f"({words})", width

"""Which cells or facets meet a condition such as "x == 0 and y < 0.5".

Each comparison is decided for a cell or a facet as a whole. An equality has to hold at all its
nodes, to rounding. An inequality has to hold in the mean over them, so that "y < 0.5" and
"y > 0.5" share out a side between them whether or not a node lies at 0.5.
"""

import math
from functools import partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from dgfrac.arrays import Array
from dgfrac.cases.formulas.formula import Formula
from dgfrac.cases.formulas.on_arrays import on_arrays
from dgfrac.cases.formulas.operations import COMPARISONS
from dgfrac.cases.sections.parameters import Values


def selected(condition: Formula, values: Values, nodes: Array, comm: MPI.Comm) -> NDArray[np.bool_]:
    """Decide a condition for entities with `nodes` of shape (entities, nodes, 3). Collective."""
    known = {**values, **{axis: nodes[:, :, i] for i, axis in enumerate("xyz")}}

    def compared(operator: str, *sides: Array) -> NDArray[np.bool_]:
        left, right = (np.broadcast_to(side, nodes.shape[:2]) for side in sides)
        return _compared(operator, left, right, comm)[:, None]

    comparisons = {operator: partial(compared, operator) for operator in COMPARISONS}
    with np.errstate(all="ignore"):
        holds = on_arrays(condition.tree, known, comparisons)
    return np.broadcast_to(holds, nodes.shape[:2]).all(axis=1)


def _compared(operator: str, left: Array, right: Array, comm: MPI.Comm) -> NDArray[np.bool_]:
    gap = left - right
    finite = np.isfinite(gap)
    extremes = np.array(
        [each.max(where=finite, initial=-math.inf) for each in (gap, -gap, abs(left))]
    )
    comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    tolerance = max(1e-9 * (extremes[0] + extremes[1]) + 1e-12 * extremes[2], 0.0)
    typical = abs(gap).max(axis=1) if operator in ("==", "!=") else gap.mean(axis=1)
    return np.asarray(
        COMPARISONS[operator].on_numbers(np.where(abs(typical) <= tolerance, 0.0, typical), 0.0)
    )

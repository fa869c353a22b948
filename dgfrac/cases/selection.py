"""Which cells or facets meet a condition such as "x == 0 and y < 0.5".

Each comparison is decided for a cell or a facet as a whole. An equality has to hold at all its
nodes, to rounding. An inequality has to hold in the mean over them, so that "y < 0.5" and
"y > 0.5" share out a side between them whether or not a node lies at 0.5.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import special

from dgfrac.arrays import Array
from dgfrac.cases.formulas.formula import Formula
from dgfrac.cases.formulas.operations import ARITHMETIC, COMPARISONS, OPERATIONS
from dgfrac.cases.formulas.syntax import Node
from dgfrac.cases.parameters import Values

# The other functions have the same names in NumPy.
_ON_ARRAYS: dict[str, Callable[..., Any]] = {
    **{name: operation.on_numbers for name, operation in ARITHMETIC.items()},
    "/": np.divide,
    "^": np.power,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "if": np.where,
    "min": np.minimum,
    "max": np.maximum,
    "step": lambda a: np.heaviside(a, 1.0),
    "erf": special.erf,
    "erfc": special.erfc,
    "gamma": special.gamma,
}


def selected(condition: Formula, values: Values, nodes: Array, comm: MPI.Comm) -> NDArray[np.bool_]:
    """Decide a condition for entities with `nodes` of shape (entities, nodes, 3). Collective."""
    known = {**values, **{axis: nodes[:, :, i] for i, axis in enumerate("xyz")}}

    def evaluated(node: Node) -> Any:
        if not node.arguments:
            return known[node.name] if node.value is None else node.value
        arguments = [evaluated(argument) for argument in node.arguments]
        if node.name in COMPARISONS:
            left, right = (np.broadcast_to(each, nodes.shape[:2]) for each in arguments)
            return _compared(node.name, left, right, comm)[:, None]
        if node.operation and node.name not in OPERATIONS:  # a table, which takes arrays
            return node.operation.on_numbers(*arguments)
        return (_ON_ARRAYS.get(node.name) or getattr(np, node.name))(*arguments)

    with np.errstate(all="ignore"):
        return np.broadcast_to(evaluated(condition.tree), nodes.shape[:2]).all(axis=1)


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

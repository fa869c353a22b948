"""Formulas on NumPy arrays. What has no real value becomes NaN or infinity."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy

from dgfrac.cases.formulas.operations import OPERATIONS
from dgfrac.cases.formulas.syntax import Node

# NumPy has the other functions under the names that formulas use.
_ON_ARRAYS: dict[str, Callable[..., Any]] = {
    **{
        name: OPERATIONS[name].on_numbers
        for name in ("+", "-", "*", "<", "<=", ">", ">=", "==", "!=")
    },
    "/": np.divide,
    "^": np.float_power,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "if": np.where,
    "min": np.minimum,
    "max": np.maximum,
    "step": lambda a: a >= 0,
    # scipy.special is slow to import, so it is left to load at its first use.
    "erf": lambda a: scipy.special.erf(a),
    "erfc": lambda a: scipy.special.erfc(a),
    "gamma": lambda a: scipy.special.gamma(a),
}


def on_arrays(
    node: Node, values: Mapping[str, Any], replaced: Mapping[str, Callable[..., Any]] | None = None
) -> Any:
    """The value of a formula's tree, given a number or an array for each name in it.

    The operations in `replaced` take the place of the usual ones of their names.
    """
    if not node.arguments:
        return values[node.name] if node.value is None else node.value
    arguments = [np.asarray(on_arrays(each, values, replaced), float) for each in node.arguments]
    if node.operation and node.name not in OPERATIONS:  # a table, which takes arrays
        return node.operation.on_numbers(*arguments)
    special_forms = {**_ON_ARRAYS, **(replaced or {})}
    return (special_forms.get(node.name) or getattr(np, node.name))(*arguments)

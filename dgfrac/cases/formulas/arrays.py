"""Formulas on NumPy arrays. What has no real value becomes NaN or infinity."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dgfrac.cases.formulas.operations import OPERATIONS
from dgfrac.cases.formulas.syntax import Node

# NumPy has most other functions under the names that formulas use.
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
}


def on_arrays(node: Node, values: Mapping[str, Any]) -> Any:
    """The value of a formula's tree, given a number or an array for each name in it."""
    if not node.arguments:
        return values[node.name] if node.value is None else node.value
    arguments = [np.asarray(on_arrays(each, values), dtype=float) for each in node.arguments]
    if node.name in _ON_ARRAYS:
        return _ON_ARRAYS[node.name](*arguments)
    if node.name in OPERATIONS and hasattr(np, node.name):
        return getattr(np, node.name)(*arguments)
    operation = node.operation or OPERATIONS[node.name]
    return np.vectorize(operation.on_numbers, otypes=[float])(*arguments)

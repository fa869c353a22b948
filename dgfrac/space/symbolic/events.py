"""Reading from the data's UFL when it switches or peaks, so that no long step jumps over it."""

from collections.abc import Iterable, Iterator

import numpy as np
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from dgfrac.arrays import Array
from dgfrac.space.symbolic.literals import Expr, Time
from dgfrac.space.symbolic.time_functions import TimeFunctions, is_uniform
from dgfrac.time.stops import Events

_SAMPLES = 2001
_MOST_PEAKS = 100  # a function with more oscillates so fast that every step notices it

# Each of these switches where its first operand crosses its second, or zero.
_SWITCHES = (
    classes.LT | classes.LE | classes.GT | classes.GE
    | classes.Abs | classes.MinValue | classes.MaxValue
)  # fmt: skip


def events(expressions: Iterable[Expr], end: float, *, for_switches: bool = False) -> Events:
    """The events before `end` in the parts of the expressions that depend on t alone.

    With `for_switches`, smooth data is not searched for peaks.
    """
    smooth, switching = _functions_of_time(expressions)
    if for_switches and not switching:
        return Events((), ())
    grid = np.linspace(0, end, _SAMPLES)
    peaks = [time for values in TimeFunctions(smooth)(grid) for time in _peaks(values, grid)]
    switches: list[float] = []
    for node in switching:
        # Inner peaks and kinks come first, and reveal pulses narrower than the grid.
        finer = np.union1d(grid, peaks + switches)
        switches += _crossings(TimeFunctions(node.ufl_operands), finer)
    return Events(switches, peaks)


def _functions_of_time(expressions: Iterable[Expr]) -> tuple[list[Expr], list[Expr]]:
    """The nodes with no switch in them, and the switches. Operands come before their parents."""
    uniform: set[Expr] = set()
    timed: set[Expr] = set()
    rough: set[Expr] = set()
    smooth, switching = [], []
    for node in dict.fromkeys(n for e in expressions for n in unique_post_traversal(e)):
        if not (is_uniform(node) and uniform.issuperset(node.ufl_operands)):
            continue
        uniform.add(node)
        if isinstance(node, Time) or not timed.isdisjoint(node.ufl_operands):
            timed.add(node)
            if isinstance(node, _SWITCHES):
                switching.append(node)
            if isinstance(node, _SWITCHES) or not rough.isdisjoint(node.ufl_operands):
                rough.add(node)
            else:
                smooth.append(node)
    return smooth, switching


@np.errstate(all="ignore")
def _peaks(values: Array, grid: Array) -> list[float]:
    """The inner maxima and minima: where the slope, interpolated linearly, is zero."""
    rises = np.diff(values)
    moving = np.flatnonzero(abs(rises) > 1e-12 * (abs(values[1:]) + abs(values[:-1])))
    rises, middles = rises[moving], grid[moving] + grid[1] / 2
    turns = np.flatnonzero((rises[:-1] > 0) != (rises[1:] > 0))
    shares = rises[turns] / (rises[turns] - rises[turns + 1])
    times = middles[turns] + shares * (middles[turns + 1] - middles[turns])
    return times.tolist() if len(times) <= _MOST_PEAKS else []


def _crossings(operands: TimeFunctions, grid: Array) -> Iterator[float]:
    def side(times: Array) -> Array:
        first, second, *_ = *operands(times), 0.0
        return 1.0 * (first > second) - (first < second)

    sides = side(grid)
    changes = np.flatnonzero(np.diff(sides))
    before, after, left = grid[changes], grid[changes + 1], sides[changes]
    while ((before < (middle := (before + after) / 2)) & (middle < after) & (left != 0)).any():
        same = side(middle) == left
        before, after = np.where(same, middle, before), np.where(same, after, middle)
    yield from np.where(left == 0, grid[changes], after).tolist()

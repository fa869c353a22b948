"""A million unknowns in 3D: time and memory, with a tolerance and on given levels."""

import time
from collections.abc import Iterator
from typing import Any

from benchmarks import cases, scaling
from benchmarks.measuring import Row, against
from benchmarks.processes import in_new_process
from benchmarks.reduced import compile_forms

CELLS = 35  # along a side, for 1,029,000 unknowns


def ball(*arguments: Any) -> dict[str, float]:
    """Case C on the large mesh, to its tolerance or on the levels given."""
    compile_forms(cases.C)
    domain, options = cases.C.domain(CELLS), {"save_at": None} if arguments else {}
    began = time.perf_counter()
    solution = cases.C.solve(domain, *arguments, **options)
    return {"seconds": time.perf_counter() - began, **solution.stats}


def with_a_tolerance() -> Iterator[Row]:
    ours, one = in_new_process(ball), in_new_process(ball, [0, 1])
    times, what = (ours["seconds"], one["seconds"]), "A in 3D, 1,029,000 unknowns"
    measured = f"{against(*times)}, {ours['basis_size']} vectors"
    yield Row(f"Adaptive to 1e-6 ÷ one L1 step: {what}", measured, times[0] / times[1], at_most=4)
    yield Row(f"GB for that solve: {what}", "", ours["bytes"] / 1e9, at_most=6)


def on_given_levels() -> Iterator[Row]:
    one, two = (in_new_process(scaling.run, "ball", 3, CELLS, 100, ranks=n) for n in (1, 2))
    what = f"3D, {one['unknowns']:,} unknowns, 100 steps"
    for ranks, figures in (("1 rank", one), ("2 ranks together", two)):
        counts = f"{figures['linear_iterations']} iterations, {figures['factorizations']} set-ups"
        yield Row(f"GB on {ranks}: {what}", counts, figures["bytes"] / 1e9, at_most=6)
    times = one["seconds"], two["seconds"]
    yield Row(f"1 rank ÷ 2 ranks: {what}", against(*times), times[0] / times[1], at_least=1.5)


def rows() -> Iterator[Row]:
    yield from with_a_tolerance()
    yield from on_given_levels()

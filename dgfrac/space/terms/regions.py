"""Regions as functions, for terms that hold in some cells only."""

from collections.abc import Iterable

from dolfinx import fem

from dgfrac.arrays import Indices
from dgfrac.mesh.domain import Domain
from dgfrac.mesh.resources import new_function


def indicator(domain: Domain, regions: Iterable[Indices]) -> fem.Function:
    """1 in the cells of these regions, ghosts included, and 0 elsewhere. Collective."""
    function: fem.Function = new_function(domain.dg_space(0), "indicator")
    for cells in regions:
        function.x.array[function.function_space.dofmap.list[cells, 0]] = 1.0
    return function


def cover(domain: Domain, regions: Iterable[Indices]) -> bool:
    """Whether regions that do not overlap hold every cell. Collective."""
    missing = len(domain.cells()) - sum(len(cells) for cells in regions)
    return not domain.comm.allreduce(missing)

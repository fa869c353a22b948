"""The regions and boundaries that a case speaks of, by name, tag or condition.

A case's `Problem` holds only names. A key such as `3` or `"x < 0.5"` becomes the name of the part
that it selects, so that totals, fluxes and messages call it what the user did.
"""

import re
from collections.abc import Collection

import numpy as np
from dolfinx.mesh import MeshTags, entities_to_geometry, meshtags

from dgfrac.arrays import Indices
from dgfrac.cases.entry import Entry
from dgfrac.cases.phrases import closest
from dgfrac.cases.sections.parameters import Parameters, Scalar
from dgfrac.cases.selection import selected
from dgfrac.mesh.domain import Domain
from dgfrac.parallel import on_any_rank

_TAG = re.compile(r"\s*[0-9]{1,9}\s*")
_COMPARISON = re.compile(r"[<>=≤≥≠]")


class Parts:
    """The regions of a case, or its boundaries.

    Args:
        definitions: The table of [domain] that gives names to conditions and tags.
        uses: For each coefficient by region, or for [boundary], the entries by their keys.
    """

    def __init__(
        self,
        definitions: Entry,
        uses: list[dict[str, Entry]],
        parameters: Parameters,
        *,
        facets: bool,
    ) -> None:
        self._uses, self._parameters, self._facets = uses, parameters, facets
        self._defined = definitions.named()
        self._selectors = {name: self._read(entry) for name, entry in self._defined.items()}
        for key, entry in (pair for use in uses for pair in use.items()):
            if key not in self._selectors and (_TAG.fullmatch(key) or _COMPARISON.search(key)):
                self._selectors[key] = self._read(Entry(entry.file, entry.key, key))

    def adds_names(self) -> bool:
        return bool(self._selectors)

    def tagged(self, domain: Domain) -> tuple[list[MeshTags], dict[str, int]]:
        """Tags and names for the domain's own parts and the case's."""
        own = domain.boundary_names if self._facets else domain.region_names
        found = {name: self._entities(domain, name) for name in own}
        for name, (entry, selector) in self._selectors.items():
            if name not in found:
                with entry.blamed():
                    found[name] = self._entities(domain, selector)
            elif name in self._defined:
                raise entry.error(f"The domain has a part named {name}. Choose another name.")
        dim = self._dimension(domain)
        tags = [
            meshtags(domain.mesh, dim, entities, np.full(len(entities), tag, dtype=np.int32))
            for tag, entities in enumerate(found.values(), start=1)
        ]
        return tags, {name: tag for tag, name in enumerate(found, start=1)}

    def check_known(self, domain: Domain) -> None:
        """Refuse names that neither the case nor the domain has."""
        for key, entry in (pair for use in self._uses for pair in use.items()):
            if key not in self._selectors:
                self._check_name(domain, key, entry)

    def check_disjoint(self, domain: Domain) -> None:
        for use in filter(None, self._uses):
            taken = np.empty(0, dtype=np.int32)
            for key, entry in use.items():
                entities = self._entities(domain, key)
                if on_any_rank(domain.comm, np.isin(entities, taken).any()):
                    with entry.blamed():
                        (domain.disjoint_facets if self._facets else domain.disjoint_cells)(use)
                taken = np.concatenate([taken, entities])

    def _dimension(self, domain: Domain) -> int:
        dim = int(domain.mesh.topology.dim)
        return dim - 1 if self._facets else dim

    def _check_name(self, domain: Domain, name: str, entry: Entry) -> None:
        own = domain.boundary_names if self._facets else domain.region_names
        if name in own:
            return
        if hint := _hint(name, self._defined, facets=self._facets):
            raise entry.error(f"There is no part named {name!r}. {hint}")
        with entry.blamed():
            self._entities(domain, name)

    def _read(self, entry: Entry) -> tuple[Entry, int | Scalar]:
        if _TAG.fullmatch(str(entry.value)):
            return entry, int(entry.value)
        condition = self._parameters.fixed(entry, ("x", "y", "z"))
        if not condition.formula.is_condition:
            raise entry.expected('a tag, or a condition such as "x < 0.5"')
        return entry, condition

    def _entities(self, domain: Domain, selector: str | int | Scalar) -> Indices:
        select = domain.facets if self._facets else domain.cells
        if not isinstance(selector, Scalar):
            return select(selector)
        mesh, candidates = domain.mesh, select(None)
        dim = self._dimension(domain)
        mesh.topology.create_connectivity(dim, mesh.topology.dim)
        nodes = mesh.geometry.x[entities_to_geometry(mesh, dim, candidates)]
        if not self._facets:
            nodes = nodes.mean(axis=1, keepdims=True)
        found = candidates[selected(selector.formula, self._parameters.start, nodes, mesh.comm)]
        if not mesh.comm.allreduce(len(found)):
            what = "facet of the boundary" if self._facets else "cell's midpoint"
            raise selector.entry.error(f"No {what} meets this condition. Check it, or refine.")
        return found


def _hint(name: str, defined: Collection[str], *, facets: bool) -> str:
    if facets and name.lower() in ("all", "whole", "everywhere", "default"):
        return "For the whole boundary, write dirichlet = 0 or the like directly under [boundary]."
    if not facets and name in ("start", "min", "max"):
        return "A free parameter is declared under [parameters], and used here by its name."
    return closest(name, defined).strip()

"""Making a case's domain with its named parts, and checking it against the rest of the case."""

from dgfrac.cases.entry import Entry
from dgfrac.cases.keys import TABLES
from dgfrac.cases.parts import Parts
from dgfrac.cases.sections.geometry import Geometry
from dgfrac.cases.sections.reports import Located
from dgfrac.errors import InputError
from dgfrac.mesh.domain import Domain
from dgfrac.mesh.probes import Probes


def built(geometry: Geometry, table: Entry) -> Domain:
    """The bare domain. An error names its key in `table`, which is [domain]."""
    try:
        return geometry.build()
    except InputError as error:
        entry = table[error.subject] if error.subject in TABLES["domain"] else geometry.entry
        with entry.blamed():
            raise


def with_parts(domain: Domain, regions: Parts, boundaries: Parts) -> Domain:
    """The domain, with a name for each part that the case speaks of."""
    regions.check_known(domain)
    boundaries.check_known(domain)
    if regions.adds_names() or boundaries.adds_names():
        cell_tags, region_names = regions.tagged(domain)
        facet_tags, boundary_names = boundaries.tagged(domain)
        domain = Domain(
            domain.mesh,
            cell_tags=cell_tags,
            facet_tags=facet_tags,
            regions=region_names,
            boundaries=boundary_names,
            symmetry=domain.symmetry,
        )
    regions.check_disjoint(domain)
    boundaries.check_disjoint(domain)
    return domain


def require_inside(domain: Domain, points: Located) -> None:
    """Refuse the first point that lies outside, by its key."""
    if not points:
        return
    try:
        Probes(domain.dg_space(0), [point for _, point in points])
    except InputError:
        for entry, point in points:
            with entry.blamed():
                Probes(domain.dg_space(0), [point])

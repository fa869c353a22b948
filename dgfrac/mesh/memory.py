"""Refusing a run that cannot fit in memory, before the system kills it without a word."""

import math
import resource
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil
from mpi4py import MPI

from dgfrac.errors import InputError

_FACETS = {"interval": 2, "triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 6}
_SIMPLEX_DIMENSIONS = {"interval": 1, "triangle": 2, "tetrahedron": 3}

# Peak sizes of runs stayed above what these give, so a case that could run is not refused.
_BYTES_PER_CELL = 200
_BYTES_PER_MATRIX_ENTRY = 24
_VECTORS = 60


def bytes_needed(shape: str, cells: int, degree: int, *, extra_vectors: int = 0) -> int:
    """A low estimate of what a run takes."""
    if shape in _SIMPLEX_DIMENSIONS:
        size = math.comb(degree + _SIMPLEX_DIMENSIONS[shape], degree)
    else:
        size = (degree + 1) ** (_FACETS[shape] // 2)
    matrices = _BYTES_PER_MATRIX_ENTRY * size**2 * (_FACETS[shape] + 1)
    return cells * (_BYTES_PER_CELL + matrices + 8 * size * (_VECTORS + extra_vectors))


def available_bytes(comm: MPI.Comm) -> float:
    """The memory that the ranks' machines have left between them. Collective."""
    machines: dict[str, list[tuple[float, float]]] = {}
    for name, *limits in comm.allgather((MPI.Get_processor_name(), _shared_limit(), _own_limit())):
        machines.setdefault(name, []).append((limits[0], limits[1]))
    return sum(
        min(max(shared for shared, _ in ranks), sum(own for _, own in ranks))
        for ranks in machines.values()
    )


def require_memory(needed: int, comm: MPI.Comm, what: str, remedy: str) -> None:
    """Refuse to go on unless `needed` bytes can be had. Collective."""
    if needed > (room := available_bytes(comm)):
        raise InputError(
            f"{what} would need at least {needed / 1e9:.3g} GB of memory, and "
            f"{room / 1e9:.3g} GB can be had. {remedy}"
        )


def cgroup_limit(root: Path = Path("/")) -> float:
    """The tightest memory limit on this process's control group or those above it."""
    limits = [math.inf]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            folder, name = (
                ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            )
            relative = PurePosixPath(group.lstrip("/"))
            for each in (relative, *relative.parents):
                with suppress(OSError, ValueError):  # no such file, or "max"
                    limits.append(int((root / "sys/fs/cgroup" / folder / each / name).read_text()))
    return min(limits)


def _shared_limit() -> float:
    return min(float(psutil.virtual_memory().available), cgroup_limit())


def _own_limit() -> float:
    """What `ulimit -v` leaves to this process."""
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return math.inf if limit == resource.RLIM_INFINITY else limit

"""`solve`, and the generator `steps` under it."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx.mesh import Mesh

from dgfrac.driver.checkpoints.checkpoint import Checkpoint
from dgfrac.driver.checkpoints.checkpointer import Checkpointer
from dgfrac.driver.level import Level
from dgfrac.driver.run import Run
from dgfrac.driver.schedule import SaveAt
from dgfrac.driver.solution import Solution
from dgfrac.errors import InputError, SolveError
from dgfrac.mesh.domain import Domain
from dgfrac.model.problem import Problem
from dgfrac.space.methods import InteriorPenalty
from dgfrac.time.levels import Times
from dgfrac.time.stepper import Scheme

if TYPE_CHECKING:
    from dgfrac.model.coupled import Coupled
    from dgfrac.model.variational import Variational


def solve(
    problem: "Problem | Coupled | Variational",
    domain: Domain | Mesh,
    times: Times,
    *,
    space: InteriorPenalty | None = None,
    scheme: Scheme | None = None,
    save_at: SaveAt = None,
    petsc_options: Mapping[str, Any] | None = None,
    checkpoint: Checkpoint | None = None,
    progress: bool = True,
) -> Solution:
    """Solve a problem on a domain. Collective.

    Args:
        problem: The equation and its data.
        domain: A domain, or a DOLFINx mesh with ghost cells.
        times: `Graded`, `Adaptive`, or an increasing sequence of levels from 0.
        space: The method in space: by default `NIPG(1)`. A `Variational` problem takes none.
        scheme: The scheme in time: by default `L1` on given levels and `Radau` with `Adaptive`.
        save_at: None for the final level, "all" for every level from 0, or the times to keep.
        petsc_options: Options for PETSc's KSP, PC and SNES, without a prefix.
        checkpoint: Where to save the run as it goes, and to go on from.
        progress: Whether a long run shows a bar on a terminal.

    Raises:
        InputError: Something given cannot be used.
        SolveError: A step failed. Its `solution` holds what had been saved.
    """
    with Run(problem, domain, times, space, scheme, save_at, petsc_options) as run:
        checkpointer = None if checkpoint is None else Checkpointer(run, checkpoint, "solve")
        saved = checkpointer.kept if checkpointer else []
        try:
            for level in (checkpointer or run).levels(progress=progress):
                saved.append(level)
        except (SolveError, InputError) as error:
            error.solution = Solution(saved, run.present(), np.array(run.grid), run.stats)
            raise
        return Solution(saved, run.present(), np.array(run.grid), run.stats)


def steps(
    problem: "Problem | Coupled | Variational",
    domain: Domain | Mesh,
    times: Times,
    *,
    space: InteriorPenalty | None = None,
    scheme: Scheme | None = None,
    save_at: SaveAt = "all",
    petsc_options: Mapping[str, Any] | None = None,
    checkpoint: Checkpoint | None = None,
    progress: bool = True,
) -> Iterator[Level]:
    """Yield each level from t = 0 on, or those at `save_at`, and keep none. Collective.

    The arguments are those of `solve`. A `fem.Constant` or `fem.Function` in a coefficient may be
    changed between levels. A run that goes on from a checkpoint yields only the later levels.
    """
    with Run(problem, domain, times, space, scheme, save_at, petsc_options, pausing=True) as run:
        checkpointer = None if checkpoint is None else Checkpointer(run, checkpoint, "steps")
        yield from (checkpointer or run).levels(progress=progress)

"""Approximate inverses of one level's matrix, shift · M + J."""

from typing import Any

from dolfinx import fem
from dolfinx.fem.petsc import interpolation_matrix
from petsc4py import PETSc

from dgfrac.solvers.options import Options, lu_options
from dgfrac.space.semidiscrete import SemiDiscrete

_SMALL = 4_000  # up to here, sharing the work between ranks costs more than it saves
_MOST_FOR_LU = {1: 10**9, 2: 300_000, 3: 30_000}

_MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}

# Cell blocks are dense, so ILU(0) is a block factorisation. It smooths advection too.
_CELL_BLOCK_ILU = {
    "pc_type": "bjacobi",
    "sub_pc_type": "ilu",
    "sub_pc_factor_zeropivot": 1e-300,
    "sub_pc_factor_shift_type": "none",
}

_TWO_LEVELS = {
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    **{f"mg_levels_{key}": value for key, value in _CELL_BLOCK_ILU.items()},
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "gamg",
    "mg_coarse_pc_gamg_threshold": 0.02,
    "mg_coarse_pc_gamg_aggressive_coarsening": 0,
    "mg_coarse_pc_gamg_coarse_eq_limit": 500,
    "mg_coarse_mg_levels_ksp_type": "richardson",
    "mg_coarse_mg_levels_ksp_max_it": 2,
    "mg_coarse_mg_levels_pc_type": "sor",
    "mg_coarse_mg_coarse_sub_pc_factor_zeropivot": 1e-300,
}


def candidates(system: SemiDiscrete, options: Options) -> list[dict[str, Any]]:
    """PETSc options for the preconditioners to try. Each stands in if the one before it fails."""
    chosen = options.linear.get("pc_type")
    if chosen is not None:
        pivot = {"pc_factor_zeropivot": 1e-300}
        return [(_TWO_LEVELS if chosen == "mg" else pivot) | options.linear]
    size, parallel = system.work.global_size, system.work.comm.size > 1
    dim = system.weak.mesh.topology.dim
    lu = [_MUMPS] if PETSc.Sys.hasExternalPackage("mumps") else []
    if size <= _SMALL or dim == 1 or not lu:
        lu.insert(0, lu_options("rcm" if dim == 1 else "nd", parallel=parallel))
    iterative = [_TWO_LEVELS, _CELL_BLOCK_ILU] if system.weak.diffuses else [_CELL_BLOCK_ILU]
    return [c | options.linear for c in (lu if size <= _MOST_FOR_LU[dim] else iterative + lu)]


def preconditioner(
    system: SemiDiscrete, matrix: PETSc.Mat, settings: dict[str, Any], options: Options
) -> PETSc.PC:
    """Build a candidate. For "mg" the coarse space is the continuous one of degree 1."""
    pc = system.work.own(PETSc.PC().create(system.work.comm))
    prefix = options.register(settings)
    pc.setOptionsPrefix(prefix)
    pc.setOperators(matrix)
    if settings["pc_type"] == "mg":
        coarse = fem.functionspace(system.weak.mesh, ("Lagrange", 1))
        prolongation = system.work.own(interpolation_matrix(coarse, system.weak.space))
        prolongation.assemble()
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, prolongation)
    pc.setFromOptions()
    return pc

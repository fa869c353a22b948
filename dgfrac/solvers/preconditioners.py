"""Approximate inverses of one level's matrix, shift · M + J."""

from typing import Any

from dolfinx import fem
from dolfinx.fem.petsc import interpolation_matrix
from petsc4py import PETSc

from dgfrac.solvers.options import Options, lu_options, prefixed
from dgfrac.space.assembly.semidiscrete import SemiDiscrete

type Settings = dict[str, Any]

# Unknowns, by dimension, up to which PETSc's own LU beats both multigrid and MUMPS.
_MOST_FOR_LU = {1: 10**9, 2: 80_000, 3: 4_000}

_MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}


def candidates(system: SemiDiscrete, options: Options) -> list[Settings]:
    """PETSc options for the preconditioners to try. Each stands in if the one before it fails."""
    parallel, dim = system.work.comm.size > 1, system.work.space.mesh.topology.dim
    lu = lu_options("rcm" if dim == 1 else "nd", parallel=parallel)
    pivoting = [_MUMPS] if PETSc.Sys.hasExternalPackage("mumps") else []
    chosen: list[Settings]
    if "pc_type" in options.linear:
        multigrid = options.linear["pc_type"] == "mg"
        chosen = [_two_levels(parallel) if multigrid else {"pc_factor_zeropivot": 1e-300}]
    elif not system.formulation.discontinuous:
        chosen = pivoting or [lu]
    elif system.work.global_size <= _MOST_FOR_LU[dim]:
        chosen = [lu, *pivoting]
    else:
        multigrids = [_two_levels(parallel)] if system.formulation.diffuses else []
        chosen = [*multigrids, _block_ilu(parallel), *(pivoting or [lu])]
    return [settings | options.linear for settings in chosen]


def preconditioner(
    system: SemiDiscrete, matrix: PETSc.Mat, settings: Settings, options: Options
) -> PETSc.PC:
    """Build a candidate. For "mg" the coarse space is the continuous one of degree 1."""
    pc = system.work.own(PETSc.PC().create(system.work.comm))
    pc.setOptionsPrefix(options.register(settings))
    pc.setOperators(matrix)
    if settings["pc_type"] == "mg":
        space = system.work.space
        coarse = fem.functionspace(space.mesh, ("Lagrange", 1, space.value_shape or None))
        prolongation = system.work.own(interpolation_matrix(coarse, space))
        prolongation.assemble()
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, prolongation)
    pc.setFromOptions()
    return pc


def _block_ilu(parallel: bool) -> Settings:
    """Cell blocks are dense, so ILU(0) is a block factorisation. It smooths advection too."""
    return {
        "pc_type": "asm" if parallel else "bjacobi",  # Jumps between ranks need the overlap.
        "sub_pc_type": "ilu",
        "sub_pc_factor_zeropivot": 1e-300,
        "sub_pc_factor_shift_type": "none",
    }


def _two_levels(parallel: bool) -> Settings:
    """Smoothing in the DG space, and algebraic multigrid in the continuous one."""
    smoother = {"ksp_type": "richardson", "ksp_max_it": 1, **_block_ilu(parallel)}
    coarse = {
        "ksp_type": "preonly",
        "pc_type": "gamg",
        "pc_gamg_threshold": 0.02,
        "pc_gamg_aggressive_coarsening": 0,
        "pc_gamg_coarse_eq_limit": 500,
        "pc_gamg_reuse_interpolation": False,  # The mass dominates at first, and diffusion later.
        "mg_coarse_sub_pc_factor_zeropivot": 1e-300,
        **prefixed("mg_levels_", smoother),
    }
    return {
        "pc_type": "mg",
        "pc_mg_galerkin": "both",
        **prefixed("mg_levels_", smoother | {"ksp_richardson_scale": 0.85 if parallel else 1}),
        **prefixed("mg_coarse_", coarse),
    }

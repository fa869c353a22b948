"""Time-fractional diffusion, advection and reaction on FEniCSx."""

from mpi4py import MPI  # noqa: F401

from dgfrac.errors import InputError, SolveError

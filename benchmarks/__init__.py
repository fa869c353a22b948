"""Speed, as ratios measured side by side in one run. `python -m benchmarks` prints the table."""

import os
from importlib import import_module

# One thread for each rank, set before NumPy loads; and MPI before DOLFINx, as its wheel needs.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
import_module("mpi4py.MPI")

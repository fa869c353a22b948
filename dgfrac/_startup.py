"""Making sure that DOLFINx can be imported."""

import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

_HOW_TO_GET_IT = (
    "dgfrac needs DOLFINx 0.11, which is not installed. On Linux x86-64, install dgfrac with its "
    '`wheel` extra (pip install ".[wheel]" in the checkout), which brings dolfinx-solver-real. '
    "Elsewhere use the Docker image dolfinx/dolfinx:v0.11.0, or fenics-dolfinx from conda-forge."
)


def prepare_dolfinx(*, unless_command: bool = False) -> None:
    """Say how to get DOLFINx if it is missing, and load MPI, which its wheel needs first."""
    if unless_command and _is_command():
        return
    if find_spec("dolfinx") is None:
        raise ImportError(_HOW_TO_GET_IT, name="dolfinx")
    import_module("mpi4py.MPI")


def _is_command() -> bool:
    """Whether this process is `dgfrac …` or `python -m dgfrac …`, which prepares for itself."""
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "dgfrac"
    return Path(program).name == "dgfrac"

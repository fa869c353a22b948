"""Writing a picture or a report once for all ranks."""

from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

from dgfrac.errors import InputError
from dgfrac.files.text import FilePath
from dgfrac.parallel import collectively

PICTURES = (".png", ".pdf", ".svg", ".eps")


def write_once(
    path: FilePath, suffixes: tuple[str, ...], write: Callable[[Path], object], comm: MPI.Comm
) -> None:
    """Make the folder and call `write` on rank 0. Collective."""
    path = Path(path)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"The file name must end in one of {', '.join(suffixes)}, not {path}.")
    with collectively(comm):
        if comm.rank == 0:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                write(path)
            except OSError as error:
                raise InputError(
                    f"{path} cannot be written ({error.strerror}). Choose another place."
                ) from error

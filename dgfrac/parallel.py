"""Keeping MPI ranks in step when only some of them meet a condition or an error."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI


def on_any_rank(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds on some rank. Collective."""
    return bool(condition if comm.size == 1 else comm.allreduce(bool(condition), MPI.LOR))


def on_all_ranks(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds on every rank. Collective."""
    return bool(condition if comm.size == 1 else comm.allreduce(bool(condition), MPI.LAND))


@contextmanager
def collectively(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    if comm.size == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        comm.allgather(_portable(error))
        raise
    for other in comm.allgather(None):
        if other is not None:
            raise other


def _portable(error: Exception) -> Exception:
    """Return the error if it survives the trip to another rank, else one with its words."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")

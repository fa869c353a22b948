"""Drawing a run's pictures in a second process.

Loading Matplotlib and drawing take as long as the rest of a small run. The second process loads it
while the first loads DOLFINx, and draws while the first checks the error in space.
"""

import math
import os
import pickle
import signal
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from itertools import batched
from typing import TYPE_CHECKING, BinaryIO

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Drawing = Callable[[], "Figure"]


class Painter:
    """Turns drawings into PNG. Without a second process, or if that fails, it draws them itself."""

    def __init__(self) -> None:
        self._process: int | None = None
        self._drawings: list[Drawing] = []

    def fork(self) -> None:
        """Start the second process. That is safe only before MPI has started."""
        with suppress(OSError):
            reader, writer = os.pipe()
            self._orders = os.fdopen(writer, "wb")
            with os.fdopen(reader, "rb") as orders:
                self._process, self._results = _forked(partial(_serve, orders, self._orders))

    def begin(self, drawings: list[Drawing]) -> None:
        """Hand over all the drawings. They must survive pickling, and need no DOLFINx."""
        self._drawings = drawings
        if self._process is not None:
            with suppress(OSError), self._orders:
                pickle.dump(drawings, self._orders)

    def pictures(self) -> list[bytes]:
        """Wait for the picture of each drawing."""
        if self._process is not None:
            with suppress(EOFError, pickle.UnpicklingError):
                return pickle.load(self._results)
        return _drawn(self._drawings)

    def close(self) -> None:
        if self._process is not None:
            with suppress(OSError):
                os.kill(self._process, signal.SIGKILL)
                os.waitpid(self._process, 0)
            self._orders.close()
            self._results.close()
            self._process = None


def _forked(work: Callable[[], object]) -> tuple[int, BinaryIO]:
    """Start a process, and return its number and the pipe that brings its pickled result.

    An error ends that process in silence, and leaves the pipe empty.
    """
    reader, writer = os.pipe()
    if process := os.fork():
        os.close(writer)
        return process, os.fdopen(reader, "rb")
    try:
        os.close(reader)
        with os.fdopen(writer, "wb") as result:
            pickle.dump(work(), result)
    finally:
        os._exit(0)


def _serve(orders: BinaryIO, other_end: BinaryIO) -> list[bytes]:
    """Load Matplotlib, wait for the drawings, and share them out among the cores."""
    other_end.close()  # so that the wait ends if the run is killed
    import mpi4py

    mpi4py.rc.initialize = False
    from dgfrac.files.drawing import warm_up

    warm_up()
    warnings.simplefilter("error", UserWarning)  # The run then draws, and words the warning.
    drawings = pickle.load(orders)
    own, *others = batched(drawings, math.ceil(len(drawings) / (os.cpu_count() or 1)))
    helpers = [_forked(partial(_drawn, share)) for share in others]
    pictures = _drawn(own)
    for process, results in helpers:
        pictures += pickle.load(results)
        os.waitpid(process, 0)
    return pictures


def _drawn(drawings: Iterable[Drawing]) -> list[bytes]:
    from dgfrac.files.drawing import as_png

    return [as_png(drawing()) for drawing in drawings]

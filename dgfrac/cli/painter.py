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
from importlib import import_module
from itertools import batched
from select import select
from typing import TYPE_CHECKING, BinaryIO

from dgfrac.files.easel import Easel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Drawing = Callable[..., "Figure"]
"""Takes `chart`, as the functions of `files.drawing` do."""

_USUAL_PICTURES = 4


class Painter:
    """Turns drawings into PNG. Without a second process, or if that fails, it draws them itself."""

    def __init__(self) -> None:
        self._process: int | None = None
        self._drawings: list[Drawing] = []

    def fork(self) -> None:
        """Start the second process. That is safe only before MPI has started."""
        import_module("numpy")  # Both processes need it.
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
        return _drawn(Easel(), self._drawings)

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
    easel, cores = _warm_easel(), os.cpu_count() or 1
    for _ in range(math.ceil(_USUAL_PICTURES / cores)):  # Each helper gets a copy of these.
        if not select([orders], [], [], 0)[0]:
            easel.prepare_chart()
    warnings.simplefilter("error", UserWarning)  # The run then draws, and words the warning.
    drawings = pickle.load(orders)
    own, *others = batched(drawings, math.ceil(len(drawings) / cores))
    helpers = [_forked(partial(_drawn, easel, share)) for share in others]
    pictures = _drawn(easel, own)
    for process, results in helpers:
        pictures += pickle.load(results)
        os.waitpid(process, 0)
    return pictures


def _warm_easel() -> Easel:
    """Load what the first figure would have to wait for: Matplotlib, its fonts and its writer."""
    import numpy as np
    from matplotlib.artist import Artist

    from dgfrac.files.drawing import plot_history

    # Writing help texts is a fifth of Matplotlib's loading, and this process shows none.
    setattr(Artist, "_update_set_signature_and_docstring", staticmethod(lambda: None))  # noqa: B010
    easel, times = Easel(), np.array([1.0, 10.0])
    easel.png(plot_history(times, {"u": times}))
    return easel


def _drawn(easel: Easel, drawings: Iterable[Drawing]) -> list[bytes]:
    return [easel.png(drawing(chart=easel.chart)) for drawing in drawings]

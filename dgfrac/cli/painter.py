"""Drawing a run's pictures in a second process.

Loading Matplotlib and drawing take as long as the rest of a small run. The second process loads it
while the first loads DOLFINx, and draws while the first checks the error in space.
"""

import os
import pickle
import signal
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, BinaryIO, NoReturn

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
            (their_input, our_output), (our_input, their_output) = os.pipe(), os.pipe()
            process = os.fork()
            if process == 0:
                os.close(our_output)
                os.close(our_input)
                _serve(os.fdopen(their_input, "rb"), os.fdopen(their_output, "wb"))
            os.close(their_input)
            os.close(their_output)
            self._orders, self._results = os.fdopen(our_output, "wb"), os.fdopen(our_input, "rb")
            self._process = process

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
        from dgfrac.files.drawing import as_png

        return [as_png(drawing()) for drawing in self._drawings]

    def close(self) -> None:
        if self._process is not None:
            with suppress(OSError):
                os.kill(self._process, signal.SIGKILL)
                os.waitpid(self._process, 0)
            self._orders.close()
            self._results.close()
            self._process = None


def _serve(orders: BinaryIO, results: BinaryIO) -> NoReturn:
    """Any error or warning ends this process in silence. The first one then meets it itself."""
    try:
        import mpi4py

        mpi4py.rc.initialize = False
        from dgfrac.files.drawing import as_png, warm_up

        warm_up()
        warnings.simplefilter("error", UserWarning)
        pickle.dump([as_png(drawing()) for drawing in pickle.load(orders)], results)
        results.flush()
    finally:
        os._exit(0)

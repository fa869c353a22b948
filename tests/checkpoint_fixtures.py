"""The version-1 checkpoints in fixtures/checkpoints, which every later release has to go on from.

`python tests/checkpoint_fixtures.py` makes them anew. Once a release has written version 1, a
fixture that no longer passes calls for a new version and a reader for the old one, not for this.
"""

import shutil
import signal
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from dgfrac.cli.main import main
from dgfrac.driver.run import Run

FOLDER = Path(__file__).parent / "fixtures" / "checkpoints"
STOPS = {"fixed": 0.45, "adaptive": 1.5}


@contextmanager
def signal_after(t, number=signal.SIGTERM):
    """Send this process a signal in the first step that passes time t."""
    advance = Run._advance

    def signalling(run):
        step = advance(run)
        if step.begin <= t < step.end:
            signal.raise_signal(number)
        return step

    with mock.patch.object(Run, "_advance", signalling):
        yield


def remake(name):
    out = FOLDER / name
    shutil.rmtree(out, ignore_errors=True)
    with signal_after(STOPS[name]):
        status = main(["run", str(FOLDER / f"{name}.toml"), "--out", str(out)])
    assert status == 128 + signal.SIGTERM
    (out / "summary.json").unlink()  # It names the machine's paths.


if __name__ == "__main__":
    for name in STOPS:
        remake(name)

"""Calling `dgfrac run` inside the test's own process."""

import pytest
from mpi4py import MPI

from dgfrac.cli.main import main
from tests.support.checkpoint_fixtures import FOLDER

WORLD = MPI.COMM_WORLD


@pytest.fixture
def out(shared_tmp_path):
    return shared_tmp_path / "out"


@pytest.fixture
def command(out, capsys):
    """Runs the command, and returns its status and what rank 0 printed."""

    def call(*arguments, case=FOLDER / "fixed.toml", folder=out, check="false"):
        WORLD.Barrier()
        status = main(
            ["run", str(case), "--out", str(folder), f"--set=space.check={check}", *arguments]
        )
        return status, WORLD.bcast("".join(capsys.readouterr()))

    return call

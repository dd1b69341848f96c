import os
from pathlib import Path

import pytest

import eegmeg_fenicsx  # noqa: F401  # loads MPI first
from eegmeg_fenicsx.backend import MPI


@pytest.fixture(scope="session")
def comm():
    return MPI.COMM_WORLD


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("EEGMEG_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set EEGMEG_TEST_DATA to the folder of public sample files")
    return Path(folder).resolve()


@pytest.fixture
def shared_path(tmp_path, comm):
    """A temporary folder that is the same on all ranks."""
    return comm.bcast(tmp_path)

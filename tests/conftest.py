import gc
import logging
import os
import tempfile
from pathlib import Path

import mne
import pytest
import user_files

import eegmeg_fenicsx as em
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.head.meshing import remeshing
from eegmeg_fenicsx.pipeline.heads.read import read_mesh


def pytest_addoption(parser):
    parser.addoption("--mesh-variant", type=int, default=0, help="1, 2, …: slightly different meshes")


def pytest_collection_finish():
    gc.freeze()  # passes over all that the imports made would take a share of every test


@pytest.fixture(scope="session", autouse=True)
def own_cache(pytestconfig):
    """Keep away from the user's cache. scripts/test.sh names one folder for all its runs."""
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        variant = pytestconfig.getoption("--mesh-variant")
        patch.setenv("EEGMEG_CACHE", folder if variant else os.environ.get("EEGMEG_TEST_CACHE", folder))
        patch.setattr(remeshing, "_RESOLUTION", remeshing._RESOLUTION * (1 + variant / 8))
        yield


@pytest.fixture
def quiet_mne_and_told_choices(caplog):
    caplog.set_level(logging.INFO, "eegmeg_fenicsx")
    with mne.use_log_level("warning"):
        yield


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


@pytest.fixture(scope="session")
def surface_files(tmp_path_factory):
    return user_files.write_surfaces(tmp_path_factory.mktemp("surfaces"))


@pytest.fixture(scope="session")
def egg_mesh(surface_files):
    return read_mesh(surface_files, user_files.SIZE, None).mesh


@pytest.fixture(scope="session")
def egg_head(surface_files):
    return em.read_head(surface_files, size=user_files.SIZE, comm=MPI.COMM_SELF)


@pytest.fixture(scope="session")
def egg_forward(egg_head):
    """Each rank's own copy, from one rank's work."""
    trans = mne.Transform("head", "mri", user_files.HEAD_TO_MRI)
    return em.make_forward(user_files.recording_info(), trans, 0.015, egg_head)

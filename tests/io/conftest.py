import logging

import mne
import pytest
import user_files

import eegmeg_fenicsx as em
from eegmeg_fenicsx.backend import MPI
from eegmeg_fenicsx.io.heads import read_mesh


@pytest.fixture(autouse=True)
def quiet_mne_and_told_choices(caplog):
    caplog.set_level(logging.INFO, "eegmeg_fenicsx")
    with mne.use_log_level("warning"):
        yield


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

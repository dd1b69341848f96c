import os
import shlex
import shutil
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import mne
import pytest
import user_files

import eegmeg_fenicsx as em
from eegmeg_fenicsx.cli import app

HEAD = "outer_skin.surf inner_skull.surf outer_skull.surf --size 16"


def in_process(line):
    try:
        app(shlex.split(line.replace("HEAD", HEAD)), standalone_mode=False)
    finally:
        em.show_progress(False)


@pytest.fixture
def eegmeg():
    """Run a command in this process, which is quicker. HEAD stands for the egg's surfaces."""
    with mne.use_log_level("warning"):
        yield in_process


@pytest.fixture
def launch():
    def run(line, ranks=1, python=("-m", "eegmeg_fenicsx.cli"), **options):
        mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
        command = [mpirun, "-n", str(ranks)] * (ranks > 1) + [sys.executable, *python]
        arguments = shlex.split(line.replace("HEAD", HEAD))
        return subprocess.run(
            [*command, *arguments],
            capture_output=True,
            text=True,
            timeout=200,
            stdin=subprocess.DEVNULL,
            **options,
        )

    return run


@pytest.fixture(scope="session")
def prepared_study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    with chdir(folder), mne.use_log_level("warning"):
        user_files.write_surfaces(folder)
        user_files.write_table(folder / "cap.csv", user_files.cap())
        mne.write_trans("egg-trans.fif", mne.Transform("head", "mri", user_files.HEAD_TO_MRI))
        mne.io.write_info("egg-info.fif", user_files.recording_info())
        in_process("forward HEAD --sensors egg-info.fif --trans egg-trans.fif --grid 15 -o egg-fwd.fif")
        forward = mne.read_forward_solution("egg-fwd.fif")
        evoked, cov = user_files.simulate(forward, user_files.recording_info(), 300)
        evoked.comment = "=tone <b>"
        evoked.save("egg-ave.fif")
        cov.save("egg-cov.fif")
    return folder, 1e3 * forward["source_rr"][300]


@pytest.fixture
def truth_mm(prepared_study, tmp_path, monkeypatch):
    """Work in a copy of a person's files, and give the simulated source's place in the head frame."""
    shutil.copytree(prepared_study[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return prepared_study[1]

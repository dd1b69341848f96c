"""Fill the caches of compiled forms and kernels by small runs, so that a user's first run need not.

Run as `python -m eegmeg_fenicsx.pipeline.rehearsal`, on one rank. Nothing here communicates.
"""

import atexit
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from subprocess import DEVNULL

import mne
import nibabel
import numpy as np

import eegmeg_fenicsx as em
from eegmeg_fenicsx.core.cautions import muted
from eegmeg_fenicsx.core.kernels import is_awaited
from eegmeg_fenicsx.core.runtime import cores_to_borrow, threads_per_rank
from eegmeg_fenicsx.inverse.mcmc.focal.sweep import advance

# With a launcher's variables, another process would try to join the job as this rank.
_OF_LAUNCHERS = ("PMI", "OMPI_", "HYDRA_", "SLURM_", "MPI_LOCAL")
# SimNIBS's tags, and the radius in millimetres at which each tissue ends.
_BALL = {5: 80, 4: 74, 3: 68, 2: 62, 1: 48}
_VOXEL, _VOXELS = 2.0, 84


def compile_sampler_aside() -> None:
    """Have a spare core compile the default model's chain, unless that is done. Its first call will wait."""
    if (threads_per_rank() > 1 or cores_to_borrow()) and is_awaited(advance):
        _start_compiling()


@cache
def _start_compiling() -> subprocess.Popen[bytes] | None:
    variables = {name: value for name, value in os.environ.items() if not name.startswith(_OF_LAUNCHERS)}
    variables |= {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-m", "eegmeg_fenicsx.pipeline.rehearsal", "sampler"]
    try:
        helper = subprocess.Popen(command, env=variables, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL)
    except OSError:
        return None  # this process compiles instead, as it does if the other one fails
    atexit.register(helper.wait)
    atexit.register(helper.kill)  # the last one runs first
    return helper


def _rehearse_sampler() -> None:
    rng = np.random.default_rng(0)
    lead = em.LeadField.from_numpy(rng.standard_normal((20, 30)), 0.1 * rng.random((10, 3)))
    em.ias(lead, np.zeros(20), 1.0)


def _rehearse_lead_field() -> None:
    """Mesh a ball of five tissues, and solve as for a real head, for electrodes and coils."""
    affine = nibabel.affines.from_matvec(_VOXEL * np.eye(3), np.full(3, -_VOXEL * (_VOXELS - 1) / 2))
    radii = np.linalg.norm(nibabel.affines.apply_affine(affine, np.indices([_VOXELS] * 3).T), axis=-1)
    labels = np.zeros(radii.shape, np.uint8)
    for tag, radius in _BALL.items():
        labels[radii < radius] = tag
    with tempfile.TemporaryDirectory() as folder:
        os.environ["EEGMEG_CACHE"] = folder  # the ball's mesh is of no use later
        nibabel.Nifti1Image(labels, affine).to_filename(path := Path(folder, "ball.nii"))
        head = em.read_head(path, size=0.004, labels="1=white,2=grey,3=csf,4=skull,5=scalp")
    cap = mne.channels.make_standard_montage("biosemi16", head_size=1e-3 * _BALL[5]).get_positions()["ch_pos"]
    electrodes = mne.create_info(list(cap), 100.0, "eeg")
    electrodes.set_montage(mne.channels.make_dig_montage(cap, coord_frame="head"))
    coils = mne.channels.read_meg_canonical_info("neuromag")
    coils["dev_head_t"] = mne.Transform("meg", "head")
    for sensors in (electrodes, coils):
        em.make_forward(sensors, mne.Transform("head", "mri"), 0.02, head)


if __name__ == "__main__":
    with muted():
        if sys.argv[1:] != ["sampler"]:
            compile_sampler_aside()
            _rehearse_lead_field()
        _rehearse_sampler()

"""SimNIBS writes scanner RAS into MNE's files, where MNE means surface RAS."""

import made_up_person as made_up
import mne
import numpy as np
import pytest
import user_files
from made_up_person import C_RAS, FIDUCIALS, TO_HEAD
from mne.transforms import apply_trans, translation

from eegmeg_fenicsx.anatomy.frames import SCANNER_RAS, SURFACE_RAS
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.io.results.lead_frames import with_mri
from eegmeg_fenicsx.io.results.mne_forward import from_forward
from eegmeg_fenicsx.pipeline.forward.from_files import build_forward
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions

DIRECTIONS = np.random.default_rng(0).standard_normal((200, 3))
DIRECTIONS /= np.linalg.norm(DIRECTIONS, axis=1, keepdims=True)
CORTEX = user_files.CENTRE + 0.75 * DIRECTIONS * user_files.AXES  # in surface RAS
SHIFTS = pytest.mark.parametrize("shift", [np.zeros(3), C_RAS], ids=["mne", "simnibs"])


def space(shift):
    return mne.setup_volume_source_space(pos={"rr": CORTEX + shift, "nn": DIRECTIONS})


def info():
    return made_up.recording(TO_HEAD, user_files.cap(), FIDUCIALS, coils=False)


@SHIFTS
@pytest.mark.parametrize("mri", ["T1.mgz", "T1.nii.gz"])
def test_a_forward_solution_is_read_as_it_fits_the_mri(person, mri, shift):
    trans = mne.Transform("mri", "head", TO_HEAD @ translation(*-shift))
    sphere = mne.make_sphere_model(apply_trans(TO_HEAD, user_files.CENTRE), 0.2)
    forward = mne.make_forward_solution(info(), trans, space(shift), sphere)
    lead = with_mri(from_forward(forward, MPI.COMM_SELF), person / mri)
    for frame, points in ((SURFACE_RAS, CORTEX), (SCANNER_RAS, CORTEX + C_RAS)):
        np.testing.assert_allclose(lead.frames.convert(lead.positions, frame), points, atol=1e-6)


@SHIFTS
def test_a_source_space_is_read_as_it_fits_the_head(person, tmp_path, shift):
    space(shift).save(tmp_path / "a-src.fif")
    files = {"sources": tmp_path / "a-src.fif", "trans": person / "a-trans.fif", "mri": person / "T1.nii.gz"}
    options = ForwardOptions(**{name: str(path) for name, path in files.items()})
    lead = build_forward([person / "simnibs.msh"], info(), options, MPI.COMM_SELF).lead
    np.testing.assert_allclose(lead.frames.convert(lead.positions, SURFACE_RAS), CORTEX, atol=1e-4)

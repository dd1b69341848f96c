import json
import shutil
from dataclasses import replace
from pathlib import Path

import mne
import nibabel
import numpy as np
import painted_t1
import pytest
from nibabel.affines import apply_affine, from_matvec
from painted_t1 import CT, T2, VOXELS, child, dice, mni_error, painted
from scipy.ndimage import binary_dilation
from user_files import simulate
from voxel_head import save, tag_at

import eegmeg_fenicsx as em
from eegmeg_fenicsx.anatomy.frames import MNI, SCANNER_RAS, SURFACE_RAS
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.core.cautions import collected
from eegmeg_fenicsx.io.results.forward_metadata import recall
from eegmeg_fenicsx.pipeline.heads import from_t1
from eegmeg_fenicsx.pipeline.heads.opening import head_inputs, open_head

PLACES = apply_affine(VOXELS, np.moveaxis(np.indices(painted_t1.SHAPE), 0, -1)) / 1e3
IN_MNI = painted_t1.true_mni(PLACES)
FACE = (IN_MNI[..., 1] > 0.03) & (IN_MNI[..., 2] < -0.06)
QUARTER_TURN = from_matvec(np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]]))


@pytest.fixture(scope="module")
def t1(tmp_path_factory):
    """The child, shaded, noisy and defaced."""
    return save(tmp_path_factory.mktemp("t1") / "T1.nii", painted(child(), 1.5) * ~FACE, VOXELS)


@pytest.fixture(scope="module")
def folder(t1):
    with collected() as said:
        em.segment(t1, t1.parent / "child", comm=MPI.COMM_SELF)
    assert not said
    return t1.parent / "child"


def test_the_tissues_of_a_shaded_and_defaced_child(folder):
    file, truth = open_head([folder]), child()
    seen = IN_MNI[..., 2] > -0.1
    found, truth = tag_at(file.volume, PLACES[seen & (truth > 0)]), truth[seen & (truth > 0)]
    assert dice(np.isin(found, [1, 2]), np.isin(truth, [1, 2])) > 0.95
    assert min(dice(found == tag, truth == tag) for tag in (1, 2, 5)) > 0.85
    assert dice(found == 4, truth == 4) > 0.6
    assert np.mean(found[FACE[seen & (child() > 0)]] > 0) > 0.85
    labels = file.volume.labels
    assert not (
        binary_dilation(np.isin(labels, [1, 2, 3]), np.ones((3, 3, 3))) & np.isin(labels, [0, 5])
    ).any()


def test_its_way_to_mni_beats_the_best_affine_one_and_gives_fiducials(folder):
    file = open_head([folder])
    assert mni_error(file.frames) < 2 < 3 < mni_error(replace(file.frames, warp=None))
    usual = open_head(["mni152"]).fiducials  # the bend alone moves them by up to 7 mm
    assert np.linalg.norm(painted_t1.true_mni(file.fiducials) - usual, axis=1).max() < 0.013
    assert file.origin.estimated_fiducials and not file.origin.poor_fit


def test_the_t1_its_folder_and_its_tissues_are_one_head(t1, folder):
    heads = [open_head([path]) for path in (t1, folder, folder / "tissues.nii.gz")]
    for head in heads:
        np.testing.assert_array_equal(head.volume.labels, heads[0].volume.labels)
        np.testing.assert_allclose(head.fiducials, heads[0].fiducials)
        assert (head.frames.own, head.origin.mri, head.origin.kind) == (SCANNER_RAS, str(t1), "tissues")
        assert mni_error(head.frames) == pytest.approx(mni_error(heads[0].frames))
        assert Path(head.origin.picture).read_bytes().startswith(b"\x89PNG")
    assert {path.name for path in head_inputs([folder])} == {"tissues.nii.gz", "head.json"}


def test_an_mgz_gives_the_same_head_in_surface_ras(t1, folder, tmp_path):
    image = nibabel.load(t1)
    path = save(tmp_path / "T1.mgz", np.asarray(image.dataobj), image.affine)
    stored = json.loads((shutil.copytree(folder, tmp_path / "copy") / "head.json").read_text())
    stored["origin"]["mri"] = str(path)
    (tmp_path / "copy/head.json").write_text(json.dumps(stored))
    theirs, ours = open_head([folder]), open_head([tmp_path / "copy"])
    assert ours.frames.own == SURFACE_RAS and mni_error(ours.frames) == pytest.approx(
        mni_error(theirs.frames)
    )
    np.testing.assert_allclose(ours.frames.convert(ours.fiducials, SCANNER_RAS), theirs.fiducials)
    points = painted_t1.brain_points()
    assert (
        np.mean(
            tag_at(ours.volume, theirs.frames.convert(points, SURFACE_RAS)) == tag_at(theirs.volume, points)
        )
        > 0.99
    )


def test_from_the_t1_to_a_report_that_shows_it(folder, tmp_path):
    head = em.read_head(folder, size=0.008, comm=MPI.COMM_SELF)
    info = mne.create_info(mne.channels.make_standard_montage("biosemi32").ch_names, 200.0, "eeg")
    forward = em.make_forward(info.set_montage("biosemi32"), None, 0.012, head)
    mni = painted_t1.true_mni(
        mne.transforms.apply_trans(
            np.array(recall(forward)["frames"]["known"][SCANNER_RAS]), forward["source_rr"]
        )
    )
    place = np.linalg.norm(mni - [-0.04, -0.02, 0.05], axis=1).argmin()
    evoked, cov = simulate(forward, info, place)
    found = em.localize(evoked, cov=cov, lead_field=forward, output=tmp_path, comm=MPI.COMM_SELF)
    assert np.linalg.norm(found.sources[0].mni - mni[place]) < 0.003
    assert found.sources[0].label.startswith("left")
    page = (tmp_path / "report.html").read_text()
    assert (
        "Tissues found in the T1" in page
        and f"x = {1e3 * found.sources[0].mni[0]:.0f} mm".replace("-", "−") in page
    )


def test_a_poor_fit_warns_and_is_remembered(t1, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(from_t1, "_GOOD_AGREEMENT", 0.999)
    em.segment(t1, tmp_path, comm=MPI.COMM_SELF)
    with collected() as said:
        assert open_head([tmp_path]).origin.poor_fit
    assert "poorly" in said[0]


def test_a_damaged_record_is_named(folder, tmp_path):
    stored = json.loads((shutil.copytree(folder, tmp_path / "copy") / "head.json").read_text())
    stored["frames"]["warp"]["packed"] = stored["frames"]["warp"]["packed"][:-400]
    (tmp_path / "copy/head.json").write_text(json.dumps(stored))
    with pytest.raises(ValueError, match=r"head\.json.*warp to MNI is damaged.*eegmeg segment"):
        open_head([tmp_path / "copy"])


BAD = {
    "T2-weighted": lambda: (painted(child(), 1.5, T2), VOXELS),
    "a CT": lambda: (painted(child(), 1.5, CT), VOXELS),
    "CT, which": lambda: (painted(child(), 1.5, CT) + 1024, VOXELS),
    "skull-stripped": lambda: (painted(child(), 1.5) * np.isin(child(), [1, 2, 3]), VOXELS),
    "nose points to the top, and the crown to the back": lambda: (
        painted(child(), 1.5),
        QUARTER_TURN @ VOXELS,
    ),
    "cut through the brain.* at the left": lambda: (painted(child(), 1.5) * (IN_MNI[..., 0] > -0.05), VOXELS),
    "wrong voxel size": lambda: (painted(child(), 1.5), VOXELS @ np.diag([3, 3, 3, 1])),
    "MP2RAGE": lambda: (
        np.where(child(), painted(child(), 1.5), painted(0 * child() + 1, noise=0.3) / 2),
        VOXELS,
    ),
    "labels or probabilities": lambda: (child(), VOXELS),
}


@pytest.mark.parametrize("cause", BAD)
def test_what_is_no_t1_of_a_whole_head_is_refused_by_name(tmp_path, cause):
    with pytest.raises(ValueError, match=rf"bad\.nii.*{cause}"):
        em.segment(save(tmp_path / "bad.nii", *BAD[cause]()), tmp_path / "out", comm=MPI.COMM_SELF)
    assert not (tmp_path / "out").exists()


@pytest.mark.parallel
def test_a_refusal_reaches_every_rank(shared_path, comm):
    if comm.rank == 0:
        save(shared_path / "bad.nii", *BAD["a CT"]())
    with pytest.raises(ValueError, match="a CT"):
        em.segment(shared_path / "bad.nii", shared_path / "out")


def test_a_public_proton_density_image_is_refused(data_dir):
    with pytest.raises(ValueError, match="proton-density"):
        open_head([data_dir / "volumes/scanner_pd.nii.gz"])


def test_a_public_t1_against_freesurfer(data_dir):
    folder = data_dir / "freesurfer/ecog_subject/mri"
    file, aseg = open_head([folder / "T1.mgz"]), nibabel.load(folder / "aseg.mgz")
    numbers, to_surface = np.asarray(aseg.dataobj), aseg.header.get_vox2ras_tkr()
    white = [2, 41, 7, 46, 16, 77, 85, 251, 252, 253, 254, 255]
    grey = [3, 42, 8, 47, 10, 11, 12, 13, 17, 18, 26, 28, 49, 50, 51, 52, 53, 54, 58, 60]
    for theirs, ours, least in ((white + grey, [1, 2], 0.96), (grey, [2], 0.85), (white, [1], 0.87)):
        places = apply_affine(to_surface, np.argwhere(np.isin(numbers, theirs))) / 1e3
        shared = np.isin(tag_at(file.volume, places), ours).sum()
        assert 2 * shared / (len(places) + np.isin(file.volume.labels, ours).sum()) > least
    hippocampus = apply_affine(to_surface, np.argwhere(numbers == 17)) / 1e3
    np.testing.assert_allclose(
        1e3 * file.frames.convert(hippocampus, MNI).mean(axis=0), [-26, -23, -14], atol=4
    )

from types import SimpleNamespace

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.stats import norm

from eegmeg_fenicsx.anatomy.frames import HEAD, MNI, SCANNER_RAS, Frames
from eegmeg_fenicsx.anatomy.masks import Mask
from eegmeg_fenicsx.core.cautions import collected
from eegmeg_fenicsx.io.mask_file import read_mask
from eegmeg_fenicsx.pipeline.spikes.comparison import nearness, placed_mask
from eegmeg_fenicsx.viz.plates.backdrops import mask_outline
from eegmeg_fenicsx.viz.plates.views import VIEWS
from eegmeg_fenicsx.viz.subject.anatomy import Anatomy

AFFINE = np.array([[-2.0, 0, 0, 60], [0, 0, 2, -60], [0, -2, 0, 60], [0, 0, 0, 1]])
GRID = np.mgrid[-12:13, -12:13, -12:13].reshape(3, -1).T * 0.004


def volume(path, values):
    nibabel.Nifti1Image(values.astype(np.float32), AFFINE).to_filename(path)
    return path


def block():
    """From −41 to −21 mm in x, −11 to 9 in y and 1 to 21 in z."""
    values = np.zeros((61, 61, 61))
    values[41:51, 20:30, 25:35] = 1
    return values


def test_a_mask_keeps_its_side_size_and_outline_in_a_turned_head(tmp_path):
    to_mni = np.eye(4)
    to_mni[:3, :3], to_mni[:3, 3] = Rotation.from_euler("xz", [20, 70], True).as_matrix(), [0.01, -0.03, 0.02]
    mask = read_mask(volume(tmp_path / "mni.nii.gz", block())).seen_from(Frames(HEAD, {MNI: to_mni}))
    assert mask.volume == pytest.approx(8e-6, rel=0.03)
    for mni, distance in {(-31, 0, 11): 0, (31, 0, 11): 52, (-31, 12, 25): 5}.items():
        point = nibabel.affines.apply_affine(np.linalg.inv(to_mni), np.divide(mni, 1e3))
        assert 1e3 * mask.distance(point) == pytest.approx(distance, abs=1)
    anatomy = Anatomy(None, None, GRID, GRID[:0], mask=Mask("m", mask.voxels, to_mni @ mask.affine, MNI))
    for level in (None, 0.011):
        outline = np.vstack(mask_outline(VIEWS[2], anatomy, level)[0].paths)
        assert [*outline.min(axis=0), *outline.max(axis=0)] == pytest.approx([-41, -11, -21, 9], abs=1.5)
    assert not mask_outline(VIEWS[2], anatomy, 0.03)[0].paths


@pytest.mark.parametrize("offset", [-0.008, 0, 0.005])
def test_the_probability_inside_is_the_posteriors_mass_there(offset):
    """The mask is all that lies left of x = 1 mm, which cuts through the locations' cubes."""
    affine = np.diag([1e-3, 1e-3, 1e-3, 1])
    affine[:3, 3] = -0.0495
    mask = Mask("left", np.ones((51, 100, 100), bool), affine, HEAD)
    draws = np.random.default_rng(0).normal([offset, 0, 0], 0.008, (2, 1500, 3))
    posterior = SimpleNamespace(positions=GRID, roi=np.ones(len(GRID), bool))
    near = nearness(
        mask, np.array([offset, 0, 0]), posterior, SimpleNamespace(draws=draws, ess=3000, blur=0.0)
    )
    assert near.probability == pytest.approx(norm.cdf(0.001, offset, 0.008), abs=0.04)
    assert near.distance == pytest.approx(max(0, offset - 0.001))


@pytest.mark.parametrize(
    "text",
    [
        "-40 10 5\n-44 10 5\n",
        "part,z,y,x\nlesion,5,10,-40\nlesion,5,10,-44\n",
        "x (cm);y (cm);z (cm)\n-4,0;1;0,5\n-4,4;1;0,5\n",
    ],
)
def test_points_stand_for_balls_that_reach_their_neighbours(tmp_path, text):
    (path := tmp_path / "resection_MNI.csv").write_text(text)
    mask = read_mask(path)
    assert mask.frame == MNI
    points = np.array([[-42, 10, 5], [-37, 10, 5], [-34, 10, 5], [42, 10, 5]]) / 1e3
    assert mask.holds(points).tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("points.csv", "x,y,z\n1,2,3\n", "does not say which space"),
        ("mni.csv", "x,y,z\n0.04,0.01,0.02\n", "not in millimetres"),
        ("mni.csv", "a lesion\n", "no row with three coordinates. Give a NIfTI"),
        ("mni.csv", "x,y,z\n40,10,20\n#N/A,10,20\n", "line 3: x is"),
        ("mni.csv", "1,40,10,20\n", "Give each column a heading"),
        ("mni.nii", 0 * block(), "all its voxels are zero"),
        ("mni.nii", 1 - block(), "more than a lesion can"),
        ("mni.nii", block() * np.random.default_rng(0).uniform(0, 200, (61, 61, 61)), "as an image"),
    ],
)
def test_what_is_no_mask_is_refused(tmp_path, name, content, cause):
    path = tmp_path / name
    path.write_text(content) if isinstance(content, str) else volume(path, content)
    with pytest.raises(ValueError, match=cause):
        read_mask(path)


def test_a_mask_of_another_head_is_refused_or_doubted(tmp_path):
    mask = read_mask(volume(tmp_path / "space-T1w.nii", block()))
    lead = SimpleNamespace(frames=Frames(SCANNER_RAS), positions=GRID + 0.2, metadata={})
    with collected() as warnings:
        placed_mask(mask, lead)
    assert "Check that it belongs to this head" in warnings[0]
    lead.metadata["origin"] = {"kind": "template"}
    with pytest.raises(ValueError, match="the head is a template"):
        placed_mask(mask, lead)

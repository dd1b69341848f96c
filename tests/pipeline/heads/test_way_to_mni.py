"""Transforms, headers and atlases are held against the brain of a child whose true way to MNI is known."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from painted_t1 import SHAPE, TO_SCANNER, VOXELS, brain_points, child, mni_error, painted, true_mni
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation
from voxel_head import save

from eegmeg_fenicsx.anatomy.frames import HEAD, MNI, SCANNER_RAS, Frames
from eegmeg_fenicsx.anatomy.mri import MNI305_TO_MNI152
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.core.cautions import collected
from eegmeg_fenicsx.head.volumes.mni152 import mni152_volume
from eegmeg_fenicsx.io.atlas_file import read_atlas, standard_atlas
from eegmeg_fenicsx.lead_field import LeadField
from eegmeg_fenicsx.pipeline.heads.opening import open_head
from eegmeg_fenicsx.pipeline.localize.atlas_choice import chosen_atlas
from eegmeg_fenicsx.pipeline.localize.lead_fields import given_lead_field

MM = np.diag([1e3, 1e3, 1e3, 1])
PLACES = apply_affine(VOXELS, np.moveaxis(np.indices(SHAPE), 0, -1)) / 1e3


def pitched(degrees, shift=(0, 0, 0)):
    return from_matvec(Rotation.from_euler("x", degrees, degrees=True).as_matrix(), shift)


def write_talairach(folder, pitch=0):
    matrix = MM @ np.linalg.inv(MNI305_TO_MNI152) @ pitched(pitch) @ np.linalg.inv(MM @ TO_SCANNER)
    rows = "\n".join(" ".join(map(str, row)) for row in matrix[:3])
    (folder / "talairach.xfm").write_text(f"MNI Transform File\nLinear_Transform =\n{rows};\n")


def opened(*paths, **options):
    with collected() as said:
        return open_head(paths, **options), said


def lead_in(frames):
    points = brain_points()
    return LeadField(
        np.zeros((2, 3 * len(points))), points, 3, MPI.COMM_SELF, metadata={"frames": frames.to_json()}
    )


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    return open_head([save(tmp_path_factory.mktemp("child") / "labels.nii", child(), VOXELS)]).frames


def test_labels_alone_reach_mni_and_the_warp_outlasts_moves_and_storage(frames):
    assert mni_error(frames) < 2 < 3 < mni_error(replace(frames, warp=None))
    points, move = brain_points(), pitched(40, (0.01, 0.02, 0))
    stored = Frames.from_json(frames.moved(move, HEAD).to_json())
    mni = stored.convert(apply_affine(move, points), MNI)
    np.testing.assert_allclose(mni, frames.convert(points, MNI), atol=1e-9)
    np.testing.assert_allclose(frames.from_mni(mni), points, atol=1e-4)
    assert frames.linked(MNI, np.eye(4)).warp is None


def test_names_follow_the_warp(frames):
    atlas, points = standard_atlas(), brain_points()
    right = atlas.nearest(true_mni(points))[0]
    warped, straight = (
        atlas.seen_from(each).nearest(points)[0] for each in (frames, replace(frames, warp=None))
    )
    assert np.mean(warped != right) < 0.7 * np.mean(straight != right)


@pytest.mark.parametrize("pitch", [0, 30])
def test_a_talairach_transform_is_refined_or_else_replaced(tmp_path, pitch):
    write_talairach(tmp_path, pitch)
    file, said = opened(save(tmp_path / "labels.nii", child(), VOXELS))
    assert mni_error(file.frames) < 2
    assert [("talairach.xfm puts the brain" in each) for each in said] == [True] * bool(pitch)


def test_the_mri_of_a_given_lead_field_overrules_a_failed_transform(tmp_path):
    write_talairach(tmp_path, 30)
    brain = save(tmp_path / "brain.nii", painted(child(), 1.5) * np.isin(child(), [1, 2]), VOXELS)
    with collected() as said:
        lead, _ = given_lead_field(
            lead_in(Frames(SCANNER_RAS, {"mesh": np.eye(4)})), str(brain), MPI.COMM_SELF
        )
    assert mni_error(lead.frames) < 2.5 and "has failed" in said[0]


def test_labels_that_do_not_lie_on_their_mri_are_noticed(tmp_path):
    labels, image = save(tmp_path / "labels.nii", child(), VOXELS), painted(child(), 1.5)
    assert not opened(labels, mri=save(tmp_path / "right.nii", image, VOXELS))[1]
    file, said = opened(labels, mri=save(tmp_path / "other.nii", image, pitched(8, (0, -7, 9)) @ VOXELS))
    assert "does not lie on that of" in said[0] and mni_error(file.frames) < 2


def test_a_header_that_says_mni_is_believed_only_of_a_brain_that_is(tmp_path):
    volume = mni152_volume()
    for labels, affine in (
        (child(), VOXELS),
        (volume.labels[::2, ::2, ::2], MM @ volume.affine @ np.diag([2, 2, 2, 1])),
    ):
        image = nibabel.Nifti1Image(labels, None)
        image.set_sform(affine, "mni")
        image.to_filename(tmp_path / "a.nii")
        frames = open_head([tmp_path / "a.nii"]).frames
        assert mni_error(frames) < 2 if affine is VOXELS else (frames.own, frames.warp) == (MNI, None)


@pytest.mark.parametrize("shape", [(3,), (1, 3)])
def test_the_warp_of_simnibs_is_used_whole_and_its_fiducials_count_as_estimated(tmp_path, shape):
    folder = tmp_path / "m2m_child"
    save(folder / "final_tissues.nii.gz", child(), VOXELS)
    mni = 1e3 * true_mni(PLACES[::2, ::2, ::2]) * (child()[::2, ::2, ::2, None] > 0)
    save(
        folder / "toMNI/Conform2MNI_nonl.nii",
        mni.reshape(*mni.shape[:3], *shape),
        VOXELS @ np.diag([2, 2, 2, 1]),
    )
    (folder / "eeg_positions").mkdir()
    (folder / "eeg_positions/Fiducials.csv").write_text(
        "Fiducial,-60,0,0,LPA\nFiducial,0,70,0,Nz\nFiducial,60,0,0,RPA\n"
    )
    file, said = opened(folder)
    assert mni_error(file.frames) < 0.2 and not said
    assert file.origin.estimated_fiducials and file.fiducials[1, 1] == pytest.approx(0.07)


def write_atlas(path, voxels, affine, rename=lambda number: number):
    save(path, voxels.astype(np.uint8), affine)
    names = {number: area.name for number, area in standard_atlas().areas.items()}
    short = {
        "left precentral gyrus": "Precentral_L",
        "left calcarine cortex": "Calcarine_L",
        "left insula": "Insula_L",
    }
    rows = [f"{rename(number)}\t{short.get(name, name)}\n" for number, name in names.items()]
    path.with_suffix(".tsv").write_text("".join(rows))
    return path


def coarse_aal():
    atlas = standard_atlas()
    return atlas.voxels[::2, ::2, ::2], MM @ atlas.affine @ np.diag([2, 2, 2, 1])


def test_a_mirrored_atlas_is_refused(tmp_path):
    voxels, affine = coarse_aal()
    with pytest.raises(ValueError, match=r"a_MNI\.nii.*left or right lie on the other side"):
        read_atlas(write_atlas(tmp_path / "a_MNI.nii", voxels, np.diag([-1, 1, 1, 1]) @ affine))


def test_a_table_whose_numbers_are_not_the_images_is_noticed(tmp_path, frames):
    path = write_atlas(tmp_path / "a_MNI.nii", *coarse_aal(), lambda n: (n + 19) % 90 + 1 if n <= 90 else n)
    with collected() as said:
        chosen_atlas(read_atlas(path), lead_in(frames))
    assert "do not lie where their names say" in said[0]


@pytest.mark.parametrize(
    ("name", "native", "warns"),
    [
        ("a_MNI", False, False),
        ("a_space-T1w", False, True),
        ("a_MNI", True, True),
        ("sub-01_space-T1w_atlas-AALMNI152", True, False),
    ],
)
def test_where_an_atlas_lies_outranks_its_name(tmp_path, frames, name, native, warns):
    voxels, affine = coarse_aal()
    if native:
        indices = apply_affine(np.linalg.inv(affine), 1e3 * true_mni(PLACES[::2, ::2, ::2]))
        voxels, affine = (
            map_coordinates(voxels, np.moveaxis(indices, -1, 0), order=0),
            VOXELS @ np.diag([2, 2, 2, 1]),
        )
    with collected() as said:
        atlas = chosen_atlas(
            read_atlas(write_atlas(tmp_path / f"{name}.nii", voxels, affine)), lead_in(frames)
        )
    assert atlas.frame == (SCANNER_RAS if native else MNI) and len(said) == warns


def test_the_letters_of_simnibs_do_not_mean_mni_and_fastsurfer_gets_its_credit(tmp_path):
    voxels = np.zeros((8, 8, 8), np.int32)
    voxels[1], voxels[3] = 1002, 1003
    assert read_atlas(save(tmp_path / "simnibs_aseg.mgz", voxels)).frame == SCANNER_RAS
    assert read_atlas(save(tmp_path / "aparc+aseg.mgz", voxels)).credit.startswith("Klein and Tourville")
    voxels[5] = 1001
    assert read_atlas(save(tmp_path / "aparc+aseg.mgz", voxels)).credit.startswith("Desikan")


@pytest.mark.parametrize("between", ["\t", ",", " "])
def test_a_table_with_codes_gives_the_names(tmp_path, between):
    rows = [("FAG", "Precentral_L", "1"), ("T1G", "Temporal_Sup_L", "2")]
    (tmp_path / "a.txt").write_text("".join(between.join(row) + "\n" for row in rows))
    atlas = read_atlas(save(tmp_path / "a.mgz", np.arange(27, dtype=np.int32).reshape(3, 3, 3) % 3))
    assert [area.name for area in atlas.areas.values()] == [
        "left precentral gyrus",
        "left superior temporal gyrus",
    ]

import logging

import nibabel
import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from eegmeg_fenicsx.anatomy.area_names import Area, plain_area
from eegmeg_fenicsx.anatomy.atlases import REACH, Atlas, place_of
from eegmeg_fenicsx.anatomy.frames import HEAD, MNI, SCANNER_RAS, Frames
from eegmeg_fenicsx.core.arrays import transformed
from eegmeg_fenicsx.io.atlas_file import read_atlas, standard_atlas

OBLIQUE = np.eye(4)
OBLIQUE[:3, :3] = Rotation.from_euler("xyz", [20, -10, 35], degrees=True).as_matrix()
OBLIQUE[:3, 3] = [0.01, -0.03, 0.04]


@pytest.mark.parametrize(
    ("mni_mm", "label", "lobe"),
    [
        ((-56, -22, 8), "left superior temporal gyrus", "left temporal lobe"),
        ((58, -22, 8), "right superior temporal gyrus", "right temporal lobe"),
        ((-38, -20, 62), "left precentral gyrus", "left frontal lobe"),
        ((12, -86, 4), "right calcarine cortex", "right occipital lobe"),
        ((-12, -18, 8), "left thalamus", "left deep grey matter"),
        ((4, -40, -54), "brainstem", "brainstem"),
        ((-8, -30, -34), "brainstem", "brainstem"),
        ((0, -26, -12), "brainstem", "brainstem"),
        ((8, -54, -48), "right cerebellum, lobule 9", "right cerebellum"),
        ((0, 90, 90), None, None),
    ],
)
def test_landmarks_get_their_textbook_names_from_any_frame(mni_mm, label, lobe):
    frames = Frames(HEAD, {MNI: OBLIQUE})
    position = transformed(np.linalg.inv(OBLIQUE), np.array(mni_mm) / 1e3)
    place = place_of(position, frames, standard_atlas().seen_from(frames))
    assert (place.label, place.lobe) == (label, lobe)
    np.testing.assert_allclose(1e3 * place.mni, mni_mm, atol=1e-9)


def test_every_standard_area_is_spelled_out_and_on_its_side():
    atlas = standard_atlas()
    assert len({area.name for area in atlas.areas.values()}) == 117
    coarse = atlas.voxels[::2, ::2, ::2]
    for number, area in atlas.areas.items():
        x = transformed(atlas.affine, 2 * np.argwhere(coarse == number).mean(axis=0))[0]
        assert area.lobe is not None
        assert area.name.startswith(("left " if x < 0 else "right ", "cerebellar vermis", "brainstem"))


def test_an_unknown_transform_names_nothing():
    assert standard_atlas().seen_from(Frames(HEAD)) is None
    assert place_of(np.zeros(3), Frames(HEAD), None).mni is None


def test_the_nearest_area_is_that_of_a_search_of_all_voxels():
    rng = np.random.default_rng(0)
    voxels = rng.integers(1, 4, (20, 14, 12)) * (rng.random((20, 14, 12)) < 0.004)
    affine = OBLIQUE @ np.diag([-0.0013, 0.0021, 0.0029, 1])
    atlas = Atlas("", voxels, affine, HEAD, {1: Area("one"), 2: Area("two")})
    points = transformed(affine, rng.integers(-5, 22, (500, 3)).astype(float))
    numbers, distances = atlas.nearest(points)
    to_each = np.array(
        [KDTree(transformed(affine, np.argwhere(voxels == number))).query(points)[0] for number in (1, 2)]
    )
    near = to_each.min(axis=0) <= REACH
    assert 50 < near.sum() < 450
    assert not numbers[~near].any()
    np.testing.assert_allclose(distances[near], to_each.min(axis=0)[near], atol=1e-8)
    np.testing.assert_allclose(to_each[numbers[near] - 1, np.flatnonzero(near)], distances[near], atol=1e-8)


def test_a_cloud_gives_each_areas_probability():
    voxels = np.repeat([1, 2], 20)[:, None, None] * np.ones((1, 40, 40), int)
    atlas = Atlas("", voxels, np.diag([1e-3, 1e-3, 1e-3, 1]), HEAD, {1: Area("one"), 2: Area("two")})
    # The border lies at 19.5 mm, one deviation from the centre.
    cloud = np.random.default_rng(0).normal([0.0225, 0.02, 0.02], 0.003, (20_000, 3))
    areas = atlas.probabilities(cloud, np.full(len(cloud), 1 / len(cloud)))
    assert list(areas) == ["two", "one"]
    assert areas == pytest.approx({"two": 0.841, "one": 0.159}, abs=0.01)


@pytest.mark.parametrize(
    ("abbreviation", "name"),
    [
        ("ctx-rh-superiortemporal", "right superior temporal gyrus"),
        ("Left-Thalamus-Proper", "left thalamus"),
        ("Cerebelum_4_5_L", "left cerebellum, lobule 4/5"),
        ("Primary_Visual_Cortex_R", "right Primary Visual Cortex"),
        ("Lateral pole", "Lateral pole"),
    ],
)
def test_abbreviations_become_words(abbreviation, name):
    assert plain_area(abbreviation).name == name


def write_atlas(path, corner=(-31, -47, -13), code=1, numbers=(3, 8)):
    affine = np.diag([2.0, 2, 2, 1])
    affine[:3, 3] = corner
    image = nibabel.Nifti1Image(np.repeat(np.float32(numbers), 32).reshape(4, 4, 4), None)
    image.set_sform(affine, code)
    image.to_filename(path)
    return path


@pytest.mark.parametrize(
    ("ending", "text"),
    [
        (".tsv", "color\tname\tindex\n#fff\tarea x\t3\n#000\tV1_R\t8\n"),
        (".csv", "3,area x\n8,V1_R\n"),
        ("_LUT.txt", "# No. Name R G B A\n0 Unknown 0 0 0 0\n3  area_x 1 2 3 0\n8 rh.V1 4 5 6 0\n"),
        (".nii.txt", "3 area x\n8 V1_R 2001\n"),
        (".csv", 'My atlas, 2 areas\r\n\r\nName;Index\r\narea x;3,0\r\n"V1_R";8,0\r\n;\r\n'),
        (".txt", "area x\t3\nV1_R\t8\n"),
    ],
)
def test_names_come_from_a_table_beside_the_atlas(tmp_path, ending, text):
    (tmp_path / f"mine{ending}").write_text(text)
    areas = read_atlas(write_atlas(tmp_path / "mine.nii.gz")).areas
    assert areas == {3: Area("area x"), 8: Area("right V1")}


@pytest.mark.parametrize(
    ("text", "message"),
    [("0,x\n1,y\n", "counts the areas from 0"), ("1,x\n1,y\n2,z\n", "1 is both 'x' and 'y'")],
)
def test_a_table_that_would_misname_areas_is_refused(tmp_path, text, message):
    (tmp_path / "mine.csv").write_text(text, encoding="utf-16")
    with pytest.raises(ValueError, match=message):
        read_atlas(write_atlas(tmp_path / "mine.nii", numbers=(1, 2)))


@pytest.mark.parametrize(
    ("name", "other", "label", "warning"),
    [
        ("aparc+aseg.mgz", 1050, "left superior temporal gyrus", ""),
        ("mine.mgz", 2030, "left superior temporal gyrus", "taken as those of FreeSurfer"),
        ("Schaefer+aseg.mgz", 1050, "area 1030", "go by their numbers"),
    ],
)
def test_only_freesurfers_own_numbers_get_its_names(tmp_path, caplog, name, other, label, warning):
    voxels = np.repeat(np.int32([1030, other]), 32).reshape(4, 4, 4)
    nibabel.MGHImage(voxels, np.eye(4)).to_filename(tmp_path / name)
    assert read_atlas(tmp_path / name).areas[1030].name == label
    assert warning in caplog.text and bool(warning) == bool(caplog.text)


@pytest.mark.parametrize(
    ("name", "options", "frame", "warned"),
    [
        ("a", {"code": 4}, MNI, False),
        ("a", {"code": 1, "corner": (-90, -126, -72)}, MNI, False),
        ("a_space-MNI152", {"code": 2}, MNI, False),
        ("a", {"code": 1}, SCANNER_RAS, False),
        ("a", {"code": 2}, SCANNER_RAS, True),
    ],
)
def test_an_atlas_tells_its_frame_or_there_is_a_warning(tmp_path, caplog, name, options, frame, warned):
    (tmp_path / f"{name}.csv").write_text("3,x\n8,y\n")
    with caplog.at_level(logging.WARNING, "eegmeg_fenicsx"):
        assert read_atlas(write_atlas(tmp_path / f"{name}.nii", **options)).frame == frame
    assert ("which space" in caplog.text) == warned


@pytest.mark.parametrize(
    ("options", "message"), [({"numbers": (0.5, 1)}, "not whole numbers"), ({"code": 0}, "left and right")]
)
def test_what_is_no_atlas_is_refused(tmp_path, options, message):
    with pytest.raises(ValueError, match=f"a.nii as an atlas.*{message}"):
        read_atlas(write_atlas(tmp_path / "a.nii", **options))


def test_a_real_parcellation_names_the_grey_matter_only(data_dir):
    atlas = read_atlas(data_dir / "freesurfer/ecog_subject/mri/aparc+aseg.mgz")
    assert atlas.frame == SCANNER_RAS
    assert atlas.areas[1030] == Area("left superior temporal gyrus", "left temporal lobe")
    assert not {2, 4, 7, 24, 41, 77, 251, 1000} & set(atlas.areas)
    assert all(area.lobe for number, area in atlas.areas.items() if number > 1000)

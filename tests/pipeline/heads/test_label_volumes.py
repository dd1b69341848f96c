import nibabel
import numpy as np
import pytest
import voxel_head
from nibabel.affines import apply_affine
from scipy.io import savemat
from user_files import AXES, CENTRE, HEAD_TO_MRI, on_egg
from voxel_head import C_RAS, NAMES, PLACES, RADII, SCALES, TO_SCANNER, ball, save, tag_at, tags

import eegmeg_fenicsx as em
from eegmeg_fenicsx.anatomy.frames import MNI, NOSE_FIRST, SCANNER_RAS, SURFACE_RAS, UNKNOWN
from eegmeg_fenicsx.head.volumes.maps import most_likely
from eegmeg_fenicsx.io.heads.volume_files import holds_intensities
from eegmeg_fenicsx.pipeline.heads.opening import open_head
from eegmeg_fenicsx.pipeline.heads.read import read_mesh

REVERSED = "1=scalp,2=skull,3=csf,4=grey,5=white"
TOP_OF_CSF = CENTRE[2] + 0.8 * AXES[2]
EYES = [on_egg(np.array([side * 0.4, 0.9, -0.17]), 0.98) for side in (-1, 1)]


def renumbered(*numbers):
    return np.array([0, *numbers], np.uint8)[tags()]


def warnings_in(caplog):
    return [record.message for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parallel
def test_named_numbers_become_simnibs_tags_with_a_lesion(shared_path, comm):
    labels, path = renumbered(5, 4, 3, 2, 1), shared_path / "head.nii.gz"
    labels[ball(CENTRE, 0.02)], labels[labels == 0] = 7, 6
    if comm.rank == 0:
        save(path, labels)
    named = f"{REVERSED},6=air,7=lesion"
    with pytest.raises(ValueError, match=r"no conductivity.*--conductivity lesion="):
        em.read_head(path, labels=named, size=1e-5)  # a size that meshing would refuse
    head = em.read_head(path, labels=named, size=voxel_head.SIZE, conductivity={"lesion": 0.8})
    assert head.names == NAMES | {51: "lesion"}
    assert head.conductivity == {1: 0.126, 2: 0.275, 3: 1.654, 4: 0.01, 5: 0.465, 51: 0.8}
    assert (head.source_tags, head.tag("bone"), head.origin.kind) == ((2,), 4, "tissues")
    exact, lesion = voxel_head.exact_volumes(), 4 / 3 * np.pi * 0.02**3
    assert head.volumes() == pytest.approx(exact | {1: exact[1] - lesion, 51: lesion}, rel=0.1)
    middle = (head.scalp.points.min(axis=0) + head.scalp.points.max(axis=0)) / 2
    np.testing.assert_allclose(middle, CENTRE + C_RAS / 1e3, atol=0.004)


def test_mgz_is_in_surface_ras_and_nifti_in_its_world(tmp_path, caplog):
    mgz, nifti = (open_head([save(tmp_path / name, tags())]) for name in ("a.mgz", "a.nii"))
    assert (mgz.frames.own, nifti.frames.own, mgz.volume.names) == (SURFACE_RAS, SCANNER_RAS, NAMES)
    np.testing.assert_array_equal(tag_at(mgz.volume, PLACES[40, 40]), tags()[40, 40])
    np.testing.assert_array_equal(tag_at(nifti.volume, PLACES[40, 40] + C_RAS / 1e3), tags()[40, 40])
    np.testing.assert_allclose(mgz.frames.convert(np.zeros(3), SCANNER_RAS), C_RAS / 1e3)
    np.testing.assert_allclose(nifti.frames.convert(np.zeros(3), SURFACE_RAS), -C_RAS / 1e3)
    assert mgz.frames.matrix(MNI) is None and mgz.fiducials is None
    assert "taken as SimNIBS's" in caplog.text and not warnings_in(caplog)


def test_a_cropped_mgz_takes_the_surface_ras_of_its_mri(tmp_path):
    cropped = nibabel.as_closest_canonical(nibabel.Nifti1Image(tags(), TO_SCANNER)).slicer[8:, :, 9:]
    path = save(tmp_path / "cropped.mgz", np.asarray(cropped.dataobj), cropped.affine)
    file = open_head([path], mri=save(tmp_path / "T1.mgz", voxel_head.t1()))
    np.testing.assert_array_equal(tag_at(file.volume, PLACES[40, 40, 2:-2]), tags()[40, 40, 2:-2])


def test_a_header_in_mni_is_not_believed_of_another_brain(tmp_path, caplog):
    image = nibabel.Nifti1Image(tags()[..., None].astype(np.float32), None)
    image.set_sform(TO_SCANNER, "mni")
    image.to_filename(tmp_path / "a.nii")
    file = open_head([tmp_path / "a.nii"])
    assert file.frames.own == SCANNER_RAS and file.frames.matrix(MNI) is None and file.fiducials is None
    assert "only aligned" in caplog.text


def test_simnibs_3_has_air_where_simnibs_4_has_cartilage_and_fat(tmp_path):
    labels, place = tags(), on_egg(np.array([0, 0.95, 0]), 1.0)
    labels[voxel_head.ball(place, 0.004)] = 12
    assert voxel_head.tag_at(open_head([save(tmp_path / "three.mgz", labels)]).volume, place) == 0
    labels[labels == 4] = 7
    assert open_head([save(tmp_path / "four.mgz", labels)]).volume.names[12] == "fat"


def with_balls(number, centres, radius):
    labels = tags()
    for centre in centres:
        labels[ball(centre, radius)] = number
    return labels


@pytest.mark.parametrize(
    ("labels", "reason"),
    [
        (renumbered(5, 4, 3, 2, 1), r"1 \(white there\) lies farther out than its 5"),
        (renumbered(2, 1, 3, 4, 5), r"1 \(white there\) lies farther out than its 2"),  # SPM's order
        (renumbered(1, 2, 4, 3, 5), r"3 \(csf there\) lies farther out than its 4"),
        (renumbered(1, 1, 1, 2, 3), "no scalp"),
        (with_balls(6, EYES[:1], 0.012), "6 is not a pair of eyes"),
        (with_balls(7, [CENTRE], 0.012), "7 .* lies in the brain"),
    ],
)
def test_other_numberings_never_pass_as_simnibs(tmp_path, labels, reason):
    with pytest.raises(ValueError, match=rf"a\.nii: its numbers are not SimNIBS's.*{reason}.*--labels"):
        open_head([save(tmp_path / "a.nii", labels)])


def test_eyes_and_a_named_lesion_beside_simnibs_numbers(tmp_path):
    labels = with_balls(6, EYES, 0.011)
    labels[ball(CENTRE, 0.012)] = 40
    with pytest.raises(ValueError, match=r"SimNIBS has not: 40 \(7.* mL\).*--labels 40=lesion"):
        open_head([save(tmp_path / "a.nii", labels)])
    file = open_head([tmp_path / "a.nii"], labels={40: "Lesion"})
    assert file.volume.names == NAMES | {6: "eyes", 51: "lesion"}


def test_several_numbers_make_one_tissue(tmp_path):
    file = open_head([save(tmp_path / "a.nii", tags())], labels="1-3=brain, 4=Bone; 5=skin")
    assert (file.volume.names, file.origin.kind) == ({2: "brain", 4: "skull", 5: "scalp"}, "shells")
    np.testing.assert_array_equal(file.volume.labels == 2, SCALES[3] > RADII)


def test_wrong_names_are_refused_or_warned_of(tmp_path, caplog):
    path = save(tmp_path / "a.nii", tags())
    for labels, message in (
        (REVERSED, "white lies farther out than that named scalp"),
        ("1=white,2=grey,3=csf,4=skull", r"no tissue is given for the number 5 \(\d+ mL\)"),
        ("1=white,2=grey,3=csf,4=air,5=scalp", "borders on air, so a layer around it is missing"),
        ("1=white,2=grey,3=air,4=skull,5=scalp", "layer.* is missing"),
        ("scalp=5", "'scalp=5' in --labels is not"),
        ("1=white,1=grey", "number 1 twice"),
    ):
        with pytest.raises(ValueError, match=message):
            open_head([path], labels=labels)
    open_head([path], labels="1=grey,2=white,3=csf,4=skull,5=scalp")
    assert "white lies farther out than that named grey" in warnings_in(caplog)[0]


@pytest.mark.parametrize(
    ("factor", "repeats"), [(1, 1), (np.float32(1.7), 1), (np.float32(0.005), 1), (1, 3)]
)
def test_an_image_is_told_from_labels(tmp_path, factor, repeats):
    path = save(tmp_path / "a.nii", (voxel_head.t1() * factor).repeat(repeats, axis=0))
    assert holds_intensities(path) and not holds_intensities(save(tmp_path / "b.nii", tags()))


def cut_obliquely():
    return np.where((PLACES - CENTRE) @ [0.6, 0, 0.8] < 0.045, tags(), 0).astype(np.uint8)


@pytest.mark.parametrize(
    ("values", "affine", "message"),
    [
        (renumbered(1, 2, 3, 0, 5), TO_SCANNER, "no skull"),
        (np.float32(0.7) * tags(), TO_SCANNER, "not whole numbers"),
        (np.float32(0.9) * (tags() == 2), TO_SCANNER, "one tissue's probabilities"),
        (np.stack([tags()] * 2, axis=-1), TO_SCANNER, "4-D, with 2 volumes"),
        (tags(), None, "no affine"),
        (tags()[:, 22:], TO_SCANNER, r"cut through the brain: \d+ cm²"),
        (cut_obliquely(), TO_SCANNER, "cut through the brain"),
        (0 * tags(), TO_SCANNER, "all its voxels are 0"),
        (tags()[:, :, 40:41], TO_SCANNER, "single slice"),
    ],
)
def test_bad_volumes_are_named_with_their_cause(tmp_path, values, affine, message):
    with pytest.raises(ValueError, match=rf"bad\.nii.*{message}"):
        open_head([save(tmp_path / "bad.nii", values, affine)])


def test_a_size_beyond_memory_and_a_volume_among_surfaces_are_refused(tmp_path, surface_files):
    path = save(tmp_path / "a.nii", tags())
    with pytest.raises(MemoryError, match="larger size"):
        em.read_head(path, size=2e-5)
    with pytest.raises(ValueError, match=r"a\.nii is a volume.*--mri"):
        open_head([*surface_files, path])


def test_a_bare_array_has_no_known_frame(tmp_path, caplog):
    file = open_head([save(tmp_path / "a.nii", tags(), np.eye(4))])
    assert file.frames.own == UNKNOWN and "left and right" in warnings_in(caplog)[0]


@pytest.mark.parametrize(
    ("name", "values", "affine", "labels", "message"),
    [
        (
            "a.nii",
            np.where(PLACES[..., 2] < TOP_OF_CSF, tags(), 0),
            TO_SCANNER,
            None,
            "scalp is missing over",
        ),
        ("a.nii", tags(), TO_SCANNER, "1=white,2=grey,3=csf,4-5=scalp", "no skull"),
        ("a.nii", tags(), TO_SCANNER, "1=white,2=grey,3=csf,4-5=air", "no skull and no scalp"),
        ("a.nii", tags(), TO_SCANNER @ np.diag([2, 2, 2, 1]), None, "size of the voxels"),
        ("a.mgz", tags()[2:], TO_SCANNER, None, "cropped"),
    ],
)
def test_doubtful_volumes_get_one_warning(tmp_path, caplog, name, values, affine, labels, message):
    open_head([save(tmp_path / name, values, affine)], labels=labels)
    (warning,) = warnings_in(caplog)
    assert message in warning


def test_a_cut_neck_and_a_skull_by_another_name_are_no_faults(tmp_path, caplog):
    values = np.where(PLACES[..., 2] > 2 * CENTRE[2] - TOP_OF_CSF, tags(), 0)
    open_head([save(tmp_path / "a.nii", values)])
    open_head([save(tmp_path / "a.nii", tags())], labels=NAMES | {4: "diploe"})
    assert not warnings_in(caplog)


def test_a_header_with_two_affines_that_mirror_each_other(tmp_path, caplog):
    image = nibabel.Nifti1Image(tags(), TO_SCANNER)
    for mirror in (1, -1):
        image.header.set_qform(np.diag([mirror, 1, 1, 1]) @ TO_SCANNER, "scanner")
        image.to_filename(tmp_path / "a.nii")
        open_head([tmp_path / "a.nii"])
        assert ("mirror images" in caplog.text) == (mirror == -1)


def test_oblique_mirrored_and_unequal_voxels_keep_a_lesion_in_its_place(tmp_path):
    affine = HEAD_TO_MRI @ np.diag([-2.5, 3.5, 4, 1])
    shape = np.array([96, 70, 60])
    affine[:3, 3] = 1e3 * CENTRE - affine[:3, :3] @ (shape / 2)
    places = apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1)) / 1e3
    labels, lesion = np.zeros(shape, np.float32), CENTRE + np.array([0.02, 0.012, -0.008])
    for tag, scale in SCALES.items():
        labels[np.linalg.norm((places - CENTRE) / AXES, axis=-1) < scale] = tag
    labels[np.linalg.norm(places - lesion, axis=-1) < 0.015] = 40
    mesh = read_mesh([save(tmp_path / "a.nii", labels, affine)], voxel_head.SIZE, None, "40=lesion").mesh
    corners = mesh.points[mesh.cells[mesh.tags == 51]]
    sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    np.testing.assert_allclose(np.average(corners.mean(axis=1), axis=0, weights=sizes), lesion, atol=0.002)


def probabilities():
    """Blur each tissue's ends alike, so that the most probable tissue is the true one."""
    within = [0 * RADII, *(0.5 + 0.5 * np.tanh((SCALES[tag] - RADII) / 0.015) for tag in NAMES)]
    return dict(zip(NAMES, np.diff(within, axis=0).astype(np.float32), strict=True))


def assert_is_the_egg(volume):
    assert volume.names == NAMES
    assert np.count_nonzero(volume.labels != tags()) < 1e-3 * np.count_nonzero(tags())


def test_tissue_maps_by_spms_names_by_words_by_labels_and_stacked(tmp_path):
    maps = probabilities()
    spm = [save(tmp_path / f"c{number}T1.nii", maps[tag]) for number, tag in enumerate((2, 1, 3, 4, 5), 1)]
    assert_is_the_egg(open_head(spm[::-1]).volume)
    words = [
        save(tmp_path / f"sub-1_label-{word}_probseg.nii", np.round(255 * maps[tag]).astype(np.uint8))
        for tag, word in enumerate(("WM", "GM", "CSF", "bone", "skin"), 1)
    ]
    assert np.mean(open_head(words).volume.labels != tags()) < 1e-3
    masks = [
        save(tmp_path / f"m{tag}.nii", (scale > RADII).astype(np.uint8)) for tag, scale in SCALES.items()
    ]
    assert_is_the_egg(open_head(masks, labels=REVERSED).volume)
    assert_is_the_egg(
        open_head([save(tmp_path / "all.nii", np.stack([*maps.values()], -1))], labels=NAMES).volume
    )
    with pytest.raises(ValueError, match=r"m5\.nii tells none.*--labels"):
        open_head(masks)
    with pytest.raises(ValueError, match="add up to 2"):
        open_head([*spm, spm[0]])
    with pytest.raises(ValueError, match="different voxels"):
        open_head([*spm[:4], save(tmp_path / "c5other.nii", maps[5], voxel_head.TO_SURFACE)])


@pytest.mark.parametrize("person", ["p2", "skullstripped", "Whitehead"])
def test_what_all_maps_names_share_is_no_tissue(tmp_path, person):
    maps = zip(("WM", "GM", "CSF", "bone", "skin"), probabilities().values(), strict=True)
    assert_is_the_egg(
        open_head([save(tmp_path / f"{person}_{word}.nii", each) for word, each in maps]).volume
    )


def test_a_faint_map_in_bytes_is_not_a_percentage():
    maps = [np.array([[[255, 165, 0]]], np.uint8), np.array([[[0, 90, 40]]], np.uint8)]
    assert most_likely(maps, ["skull", "csf"])[0].tolist() == [[[1, 1, 0]]]


@pytest.mark.parametrize("style", ["indexed", "probabilistic"])
def test_fieldtrip_segmentations(tmp_path, style):
    from_one = nibabel.affines.from_matvec(np.eye(3), [-1, -1, -1])
    struct = {"dim": RADII.shape, "unit": "cm", "coordsys": "ctf", "anatomy": voxel_head.t1()}
    struct["transform"] = np.diag([0.1, 0.1, 0.1, 1]) @ TO_SCANNER @ from_one
    if style == "indexed":
        names = np.array(["csf", "gray", "scalp", "skull", "white"], object)
        struct |= {"tissue": renumbered(5, 2, 1, 4, 3), "tissuelabel": names}
    else:
        maps = probabilities()
        struct |= {"white": maps[1], "gray": maps[2], "brain": SCALES[3] > RADII}
        struct |= {"scalp": RADII < 1, "skull": tags() == 4}
    savemat(tmp_path / "seg.mat", {"segmented": struct})
    file = open_head([tmp_path / "seg.mat"])
    assert_is_the_egg(file.volume)
    assert file.frames.own == NOSE_FIRST
    np.testing.assert_allclose(apply_affine(file.volume.affine, [7, 8, 9]), PLACES[7, 8, 9] + C_RAS / 1e3)


def test_a_segmentation_without_a_frame_finds_its_place_on_the_mri(tmp_path, caplog):
    transform = TO_SCANNER @ nibabel.affines.from_matvec(np.eye(3), [-1, -1, -1])
    savemat(tmp_path / "seg.mat", {"seg": {"dim": RADII.shape, "transform": transform, "tissue": tags()}})
    file = open_head([tmp_path / "seg.mat"], mri=save(tmp_path / "T1.mgz", voxel_head.t1()))
    assert file.frames.own == SCANNER_RAS and not warnings_in(caplog)


def test_a_changed_volume_is_never_served_from_the_cache(tmp_path):
    def mesh(values, affine=TO_SCANNER, labels=None):
        return read_mesh([save(tmp_path / "a.nii", values, affine)], 0.016, None, labels).mesh

    first = mesh(tags())
    shifted = mesh(tags(), nibabel.affines.from_matvec(np.eye(3), [5, 0, 0]) @ TO_SCANNER)
    np.testing.assert_allclose(
        shifted.points.mean(axis=0) - first.points.mean(axis=0), [5e-3, 0, 0], atol=1e-3
    )
    assert 51 in mesh(with_balls(40, [CENTRE], 0.025), labels="40=lesion").tags
    assert 1 not in mesh(tags(), labels="1-2=grey,3=csf,4=skull,5=scalp").tags


@pytest.mark.parallel
def test_faults_reach_every_rank(shared_path, comm):
    if comm.rank == 0:
        save(shared_path / "T1.nii", voxel_head.t1())
        save(shared_path / "tissues.nii", tags())
        (shared_path / "subject/bem").mkdir(parents=True)
    for name, options, error, message in (
        ("T1.nii", {"labels": "1=scalp"}, ValueError, "intensities"),
        ("subject", {}, ValueError, "no inner skull"),
        ("absent", {}, FileNotFoundError, "does not exist"),
        ("tissues.nii", {"size": 2e-5}, MemoryError, "larger size"),
        ("tissues.nii", {"mri": shared_path / "absent.nii"}, FileNotFoundError, "does not exist"),
    ):
        with pytest.raises(error, match=message):
            em.read_head(shared_path / name, **options)


def test_public_volumes(data_dir):
    colin = data_dir / "volumes/colin27.nii.gz"
    with pytest.raises(ValueError, match="not SimNIBS's"):
        open_head([colin])
    file = open_head([colin], labels=f"{REVERSED},6=air")
    assert np.count_nonzero(file.volume.labels == 2) == 990129
    np.testing.assert_array_equal(file.frames.matrix(MNI), np.eye(4))
    with pytest.raises(ValueError, match="subject's folder"):
        open_head([data_dir / "freesurfer/ecog_subject/mri/aseg.mgz"])
    with pytest.raises(ValueError, match="skull-stripped"):
        open_head([data_dir / "sample_subject/brain.mgz"])

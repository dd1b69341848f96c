import shutil
import struct
from dataclasses import replace

import meshio
import mne
import nibabel
import numpy as np
import pytest
import voxel_head
from nibabel.affines import apply_affine
from user_files import CENTRE, LAYERS, egg, on_egg
from voxel_head import C_RAS, FIDUCIALS, NAMES, PLACES, TALAIRACH, TO_SCANNER, save, save_surface, tag_at

import eegmeg_fenicsx as em
from eegmeg_fenicsx.anatomy.frames import MNI, SCANNER_RAS, SURFACE_RAS, Frames
from eegmeg_fenicsx.anatomy.mri import MNI305_TO_MNI152, mni152_file
from eegmeg_fenicsx.io.heads.gmsh_file import write_gmsh
from eegmeg_fenicsx.io.heads.mri_file import tied_to_mri
from eegmeg_fenicsx.pipeline.heads.meshing import head_volume
from eegmeg_fenicsx.pipeline.heads.opening import head_inputs, open_head
from eegmeg_fenicsx.pipeline.heads.read import read_mesh

POINTS = on_egg(np.eye(3), 0.6)
SHIFT = C_RAS / 1e3


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    return voxel_head.write_subject(tmp_path_factory.mktemp("subjects") / "egg")


@pytest.fixture
def subject(prepared, tmp_path):
    return shutil.copytree(prepared, tmp_path / "egg")


def by_mne(points, folder):
    """Return MNI152 in metres through MNE's own reading of a subject's transform."""
    to_mni305 = mne.read_talxfm(folder.name, folder.parent, verbose="error")
    return apply_affine(MNI305_TO_MNI152, mne.transforms.apply_trans(to_mni305, points))


def test_a_folder_gives_five_tissues_with_frames_and_estimated_fiducials(subject, caplog):
    head = em.read_head(subject, size=voxel_head.SIZE)
    assert head.names == NAMES and head.volumes() == pytest.approx(voxel_head.exact_volumes(), rel=0.1)
    np.testing.assert_allclose(head.frames.convert(POINTS, SCANNER_RAS), POINTS + SHIFT, atol=1e-7)
    np.testing.assert_allclose(head.frames.convert(POINTS, MNI), by_mne(POINTS, subject), atol=1e-7)
    theirs = mne.coreg.get_mni_fiducials("egg", subject.parent, verbose="error")
    np.testing.assert_allclose(head.fiducials, [point["r"] for point in theirs], atol=1e-7)
    assert (head.origin.kind, head.origin.subject, head.origin.estimated_fiducials) == (
        "tissues",
        "egg",
        True,
    )
    assert (head.origin.mri, head.origin.parcellation) == (
        f"{subject}/mri/T1.mgz",
        f"{subject}/mri/aparc+aseg.mgz",
    )
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize("pattern", ["watershed/egg_{}_surface", "flash/{}.surf", "egg-{}.surf"])
def test_layouts_of_bem_and_every_file_that_counts(tmp_path, pattern):
    folder = voxel_head.write_subject(tmp_path / "egg", pattern, fiducials=True)
    (folder / "bem/inner_skull.surf").symlink_to("/a/folder/that/was/moved")
    file = open_head([folder])
    np.testing.assert_allclose(file.fiducials, FIDUCIALS, atol=1e-7)
    assert len(file.surfaces) == 3 and not file.origin.estimated_fiducials
    assert set(head_inputs([folder])) == {path for path in folder.rglob("*") if path.is_file()}


def test_cortical_surfaces_replace_the_cortex_of_aseg_but_not_its_ventricles(subject):
    for side, name in ((-1, "lh"), (1, "rh")):
        save_surface(subject / f"surf/{name}.white", voxel_head.hemisphere(side, 0.25))
        save_surface(subject / f"surf/{name}.pial", voxel_head.hemisphere(side, 0.38))
    volume = head_volume(open_head([subject]))
    offsets = np.array([[-31, 0, 0], [31, 0, 28], [0, 0, 58], [6, 0, 0], [0, 0, 76], [0, 0, 84]]) / 1e3
    assert tag_at(volume, CENTRE + offsets).tolist() == [1, 2, 3, 3, 4, 5]


def test_an_infants_brain_stem_is_white_and_a_strange_number_is_named(subject, caplog):
    aseg = np.asarray(nibabel.load(subject / "mri/aseg.mgz").dataobj).copy()
    places = CENTRE + np.array([[0, 0, -0.03], [0, 0.03, 0]])
    aseg[voxel_head.ball(places[0], 0.008)], aseg[voxel_head.ball(places[1], 0.008)] = 174, 777
    save(subject / "mri/aseg.mgz", aseg)
    assert tag_at(head_volume(open_head([subject])), places).tolist() == [1, 3]
    assert "no known tissue: 777." in caplog.text


def test_a_skull_through_the_scalp_gives_way_and_a_stranger_is_refused(subject, caplog):
    outer = egg(0.9, 2000)
    bump = np.exp(-(np.linalg.norm(outer.points - on_egg(np.array([0, 0, 1]), 0.9), axis=1) ** 2) / 0.02**2)
    save_surface(
        subject / "bem/outer_skull.surf", replace(outer, points=outer.points + np.outer(bump, [0, 0, 0.015]))
    )
    labels = head_volume(open_head([subject])).labels
    assert "moved out to cover the skull" in caplog.text
    for axis in range(3):
        assert not ((labels == 4) & (np.roll(labels, 1, axis) * np.roll(labels, -1, axis) == 0)).any()
    inner = egg(0.82)
    save_surface(subject / "bem/inner_skull.surf", replace(inner, points=inner.points + SHIFT))
    with pytest.raises(ValueError, match=r"% of the brain lies outside .*inner_skull\.surf"):
        read_mesh([subject], None, None)


def test_folders_that_lack_parts(subject, tmp_path, caplog):
    (subject / "bem/outer_skull.surf").unlink()
    volume = head_volume(open_head([subject]))
    assert tag_at(
        volume, on_egg(np.array([[0, 1, 0]]), 0.82) + np.outer([0.002, 0.01], [0, 1, 0])
    ).tolist() == [4, 5]
    assert "no outer skull" in caplog.text
    save_surface(subject / "bem/outer_skull.surf", egg(0.9))
    for path in subject.glob("mri/*aseg.mgz"):
        path.unlink()
    file = open_head([subject])
    assert head_volume(file) is None and file.origin.kind == "shells"
    with pytest.raises(ValueError, match="Leave out --labels"):
        open_head([subject], labels="1=brain")
    shutil.rmtree(subject / "bem")
    with pytest.raises(ValueError, match=r"no inner skull.*mne watershed_bem -s egg"):
        open_head([subject])
    with pytest.raises(ValueError, match="neither a FreeSurfer subject's"):
        open_head([tmp_path])
    with pytest.raises(FileNotFoundError, match="whole path of a subject's folder, mni152"):
        open_head(["fsaverage"])


@pytest.mark.parametrize("lacking", ["outer_skull", "outer_skin"])
def test_a_head_that_ends_at_the_inner_skull_says_why(subject, caplog, lacking):
    for path in (subject / f"bem/{lacking}.surf", *subject.glob("mri/*aseg.mgz")):
        path.unlink()
    assert len(open_head([subject]).surfaces) == 1
    assert f"no {'scalp' if lacking == 'outer_skin' else 'outer skull'}, so the head ends" in caplog.text


def test_damaged_files_beside_the_surfaces_cost_only_what_they_tell(subject, caplog):
    layers = sorted(subject.glob("bem/*.surf"))
    (subject / "mri/transforms/talairach.xfm").write_text("")
    file = open_head(layers)
    assert file.frames.matrix(MNI) is None and file.origin.mri and caplog.text.count("no MNI") == 1
    (subject / "mri/T1.mgz").write_text("a pointer to a file that was never fetched")
    assert open_head(layers).origin.mri is None and "MRI is not used" in caplog.text
    with pytest.raises(ValueError, match=r"T1\.mgz as an MRI"):
        open_head(layers, mri=subject / "mri/T1.mgz")


def test_the_subjects_own_mri_defines_surface_ras_and_not_a_cropped_copy(subject, tmp_path):
    nibabel.Nifti1Image(voxel_head.t1(), TO_SCANNER).slicer[10:, :70].to_filename(tmp_path / "crop.nii")
    file = open_head([subject], mri=tmp_path / "crop.nii")
    np.testing.assert_allclose(file.frames.convert(POINTS, SCANNER_RAS), POINTS + SHIFT, atol=1e-7)
    assert file.origin.mri == str(tmp_path / "crop.nii")


def test_surfaces_know_their_subject_or_their_footer(subject, tmp_path):
    file = open_head(sorted(subject.glob("bem/*.surf")))
    np.testing.assert_allclose(file.frames.convert(POINTS, MNI), by_mne(POINTS, subject), atol=1e-7)
    assert file.origin.kind == "shells"
    assert open_head([save_surface(tmp_path / "a.surf", egg(0.8))]).frames.matrix(SCANNER_RAS) is None
    frames = open_head([save_surface(tmp_path / "a.surf", egg(0.8), footer=True)]).frames
    np.testing.assert_allclose(frames.convert(POINTS, SCANNER_RAS), POINTS + SHIFT)
    in_scanner = (
        (tmp_path / "a.surf").read_bytes().replace(struct.pack(">3i", 2, 0, 20), struct.pack(">3i", 2, 1, 20))
    )
    (tmp_path / "b.surf").write_bytes(in_scanner)
    np.testing.assert_allclose(
        open_head([tmp_path / "b.surf"]).frames.convert(POINTS, SURFACE_RAS), POINTS - SHIFT
    )
    with pytest.raises(ValueError, match="one frame"):
        open_head([tmp_path / "a.surf", tmp_path / "b.surf"])


@pytest.mark.parametrize("name", ["T1.mgz", "T1.nii.gz"])
def test_the_heads_frame_decides_and_not_the_mris_file_type(tmp_path, name, caplog):
    path = save(tmp_path / name, voxel_head.t1())
    for own, shift in ((SURFACE_RAS, SHIFT), (SCANNER_RAS, 0)):
        np.testing.assert_allclose(
            tied_to_mri(Frames(own), path).convert(POINTS, SCANNER_RAS), POINTS + shift
        )
        scalp = egg()
        meshio.write(
            tmp_path / "a.stl", meshio.Mesh(scalp.points + SHIFT - shift, [("triangle", scalp.triangles)])
        )
        assert open_head([tmp_path / "a.stl"], mri=path).frames.own == own
    assert "WARNING" not in caplog.text
    tied_to_mri(Frames(), path)
    assert "frame is not known" in caplog.text
    tied_to_mri(Frames(SURFACE_RAS, {SCANNER_RAS: np.eye(4)}), path)
    assert "41 mm from that of the MRI" in caplog.text


def test_an_upright_copy_of_the_mri_has_the_same_surface_ras(tmp_path):
    nibabel.as_closest_canonical(nibabel.Nifti1Image(voxel_head.t1(), TO_SCANNER)).to_filename(
        tmp_path / "a.nii"
    )
    frames = tied_to_mri(Frames(SURFACE_RAS), tmp_path / "a.nii")
    # Flipping an axis moves the middle voxel by one.
    np.testing.assert_allclose(frames.convert(POINTS, SCANNER_RAS), POINTS + SHIFT, atol=0.00301)


@pytest.mark.parametrize("version", [3, 4])
def test_a_simnibs_folder(tmp_path, egg_mesh, version):
    folder = tmp_path / "m2m_egg"
    (folder / "toMNI").mkdir(parents=True)
    (folder / "eeg_positions").mkdir()
    tags = np.array([0, 2, 4, 5], np.int32)[egg_mesh.tags]
    mesh = replace(egg_mesh, points=egg_mesh.points + SHIFT, tags=tags, names={})
    write_gmsh((tmp_path if version == 3 else folder) / "egg.msh", mesh)
    if version == 3:
        save(folder / "T1fs_conform.nii.gz", voxel_head.t1())
        np.savetxt(folder / "toMNI/MNI2conform_12DOF.txt", np.linalg.inv(TALAIRACH))
    else:
        save(folder / "T1.nii.gz", voxel_head.t1())
        warp = apply_affine(TALAIRACH, 1e3 * PLACES + C_RAS).astype(np.float32)
        save(folder / "toMNI/Conform2MNI_nonl.nii.gz", warp * (voxel_head.RADII < 1)[..., None])
    marks = zip(1e3 * FIDUCIALS + C_RAS, ("LPA", "Nz", "RPA"), strict=True)
    (folder / "eeg_positions/Fiducials.csv").write_text(
        "".join(f"Fiducial,{x},{y},{z},{name}\n" for (x, y, z), name in marks)
    )
    head = em.read_head(folder)
    assert (head.frames.own, head.source_tags) == (SCANNER_RAS, (2,))
    np.testing.assert_allclose(
        1e3 * head.frames.convert(POINTS, MNI), apply_affine(TALAIRACH, 1e3 * POINTS), atol=1e-3
    )
    np.testing.assert_allclose(head.frames.convert(head.fiducials, SURFACE_RAS), FIDUCIALS, atol=1e-7)


def test_a_simnibs_folder_without_a_mesh_takes_its_label_volume(tmp_path):
    tags = voxel_head.tags().astype(np.uint16)
    tags[tags == 4] = 7
    save(tmp_path / "m2m_egg/final_tissues.nii.gz", tags[..., None])
    file = open_head([tmp_path / "m2m_egg"])
    assert (file.frames.own, file.volume.names[7]) == (SCANNER_RAS, "compact bone")


def test_mni152_has_the_templates_brain_in_a_closed_skull(tmp_path, monkeypatch):
    monkeypatch.setenv("EEGMEG_CACHE", str(tmp_path))
    file = open_head(["mni152"])
    volume = head_volume(file)
    assert (file.frames.own, file.origin.kind, volume.names, head_inputs(["mni152"])) == (
        MNI,
        "template",
        NAMES,
        [],
    )
    for part, tag in (("wm", 1), ("gm", 2)):
        image = nibabel.load(mni152_file(part))
        certain = apply_affine(image.affine, np.argwhere(np.asarray(image.dataobj) > 200)) / 1e3
        assert np.mean(tag_at(volume, certain) == tag) > 0.995
    inner = np.isin(volume.labels, (1, 2, 3))
    for axis, step in np.ndindex(3, 2):
        assert set(np.unique(np.roll(volume.labels, 2 * step - 1, axis)[inner]).tolist()) == {1, 2, 3, 4}
    # Each fiducial lies on the skin: the head is within 5 mm on one side, and air on the other.
    outward = np.array([[-0.005, 0, 0], [0, 0.005, 0], [0.005, 0, 0]])
    assert (
        tag_at(volume, file.fiducials - outward).all() and not tag_at(volume, file.fiducials + outward).any()
    )
    monkeypatch.setattr("eegmeg_fenicsx.head.volumes.mni152._build", None)
    np.testing.assert_array_equal(head_volume(file).labels, volume.labels)


def test_the_template_is_in_fsaverages_frame():
    file = open_head(["template"])
    assert (file.frames.own, file.origin.kind) == (SURFACE_RAS, "template")
    # FreeSurfer's own example of MNI305 in MNI152.
    found = file.frames.convert(np.array([0.01, -0.02, 0.035]), MNI)
    np.testing.assert_allclose(1e3 * found, [10.695, -18.409, 36.137], atol=0.005)


def test_the_public_subject(data_dir):
    folder = data_dir / "freesurfer/ecog_subject"
    file = open_head([folder])
    np.testing.assert_allclose(
        apply_affine(file.frames.matrix(MNI), POINTS), by_mne(POINTS, folder), atol=1e-6
    )
    assert (
        0.001 < np.linalg.norm(file.frames.convert(POINTS, MNI) - by_mne(POINTS, folder), axis=1).max() < 0.01
    )
    volume, aseg = head_volume(file), nibabel.load(folder / "mri/aseg.mgz")
    for numbers, tag in (((2, 41), 1), ((3, 42, 8, 47), 2), ((4, 43), 3)):
        places = apply_affine(aseg.header.get_vox2ras_tkr(), np.argwhere(np.isin(aseg.dataobj, numbers)))
        assert np.mean(tag_at(volume, places / 1e3) == tag) > 0.95
    layers = [folder / f"bem/{name}.surf" for name in LAYERS]
    assert read_mesh(layers, 0.012, None).mesh.names == {1: "brain", 2: "skull", 3: "scalp"}

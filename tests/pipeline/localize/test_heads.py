"""Each kind of head leads from a dipole of MNE's boundary elements to its MNI position and its name."""

import shutil

import made_up_person
import meshio
import mne
import numpy as np
import pytest
import user_files
import voxel_head
from nibabel.affines import apply_affine

import eegmeg_fenicsx as em
from eegmeg_fenicsx.anatomy.mri import MNI305_TO_MNI152
from eegmeg_fenicsx.core.parallel import from_root
from eegmeg_fenicsx.pipeline.forward import from_files

GRID = 0.009
DIPOLE = user_files.on_egg(np.array([-0.8, -0.36, 0.48]), 0.65)  # in surface RAS, in the left grey matter
TO_HEAD = np.linalg.inv(user_files.HEAD_TO_MRI)


def write_heads(folder, mesh):
    """Write one person's head in four ways. Only the subject's folder has a parcellation."""
    subject = voxel_head.write_subject(folder / "egg")
    slabs = 1001 + np.indices(voxel_head.RADII.shape)[2] % 35 + 1000 * (voxel_head.PLACES[..., 0] > 0)
    parcels = np.where(voxel_head.ball(DIPOLE, 0.02), 1030, slabs) * (voxel_head.tags() == 2)
    voxel_head.save(subject / "mri/aparc+aseg.mgz", parcels.astype(np.int32))
    user_files.write_surfaces(folder)
    shutil.copy(subject / "mri/transforms/talairach.xfm", folder)
    voxel_head.save(folder / "T1.nii.gz", voxel_head.t1())
    voxel_head.save(folder / "labels.nii.gz", 10 * voxel_head.tags())
    tags = [np.array([0, 2, 4, 5])[mesh.tags]]
    cell_data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    in_scanner = meshio.Mesh(
        1e3 * mesh.points + voxel_head.C_RAS, [("tetra", mesh.cells)], cell_data=cell_data
    )
    meshio.write(folder / "simnibs.msh", in_scanner, "gmsh22")
    mne.write_trans(folder / "egg-trans.fif", mne.Transform("head", "mri", user_files.HEAD_TO_MRI))
    return folder


@pytest.fixture(scope="module")
def study(tmp_path_factory, egg_mesh, comm):
    def write():
        folder = write_heads(tmp_path_factory.mktemp("heads"), egg_mesh)
        info = mne.pick_info(user_files.recording_info(), range(72))
        layers = [user_files.egg(scale, 200) for scale in user_files.LAYERS.values()]
        bem = made_up_person.boundary_elements(folder / "egg-bem.fif", layers, (0.3, 0.008, 0.35))
        return folder, *made_up_person.response(info, made_up_person.field_of(DIPOLE, info, TO_HEAD, bem))

    return from_root(comm, write)


@pytest.mark.parametrize(
    ("head", "options", "atlas"),
    [
        ("egg", {"size": voxel_head.SIZE}, "aparc+aseg.mgz"),
        (
            "labels.nii.gz",
            {"size": voxel_head.SIZE, "labels": "10=white,20=grey,30=csf,40=skull,50=scalp"}
            | {"conductivity": "skull=0.008"},
            "AAL",
        ),
        (made_up_person.SURFACES, {"size": user_files.SIZE}, "AAL"),
        pytest.param("simnibs.msh", {}, "AAL", marks=pytest.mark.parallel),  # rank 0 reads and meshes all
    ],
    ids=["subject", "labels", "surfaces", "simnibs"],
)
def test_a_head_is_solved_once_and_gives_mni(study, shared_path, monkeypatch, head, options, atlas):
    folder, evoked, cov = study
    monkeypatch.chdir(folder)
    monkeypatch.setenv("EEGMEG_CACHE", str(shared_path))
    options = options | {"cov": cov, "grid": GRID} | ({} if head == "egg" else {"mri": folder / "T1.nii.gz"})
    found = em.localize(evoked, head=head, trans="egg-trans.fif", **options)

    mni305 = apply_affine(voxel_head.TALAIRACH, 1e3 * DIPOLE + voxel_head.C_RAS) / 1e3
    assert np.linalg.norm(found.sources[0].mni - apply_affine(MNI305_TO_MNI152, mni305)) < GRID
    assert found.summary["atlas"] == atlas
    assert found.sources[0].label.startswith("left superior temporal" if head == "egg" else "left ")

    monkeypatch.delattr(from_files, "build_forward")
    monkeypatch.chdir(shared_path)
    elsewhere = [folder / name for name in np.atleast_1d(head)]
    again = em.localize(evoked, head=elsewhere, trans=folder / "egg-trans.fif", **options)
    assert str(again) == str(found)

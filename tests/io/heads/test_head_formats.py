from dataclasses import replace

import gmsh
import meshio
import mne
import numpy as np
import pytest
import user_files
from scipy.io import savemat
from scipy.spatial.transform import Rotation

import eegmeg_fenicsx as em
from eegmeg_fenicsx.io.heads.formats import read_head_files
from eegmeg_fenicsx.io.heads.gmsh_file import write_gmsh
from eegmeg_fenicsx.pipeline.heads.read import read_mesh


def assert_same_cells(read, mesh, tags=None):
    """Compare the cells' centres and tags, whatever the numbering."""
    rows = [
        np.column_stack([each.points[each.cells].mean(axis=1), labels])
        for each, labels in ((read, read.tags), (mesh, mesh.tags if tags is None else tags))
    ]
    key = np.array([1.0, np.pi, np.e**2, 0])
    np.testing.assert_allclose(*(each[np.argsort(each @ key)] for each in rows), atol=1e-12)


def write_surface(path, surface, scale):
    points, cells = scale * surface.points, [("triangle", surface.triangles.astype(np.int32))]
    if path.suffix == ".asc":
        rows = [f"{x} {y} {z} 0" for x, y, z in [*points, *surface.triangles]]
        path.write_text(
            "\n".join(["#!ascii version of egg", f"{len(points)} {len(surface.triangles)}", *rows])
        )
    elif path.suffix == ".pial":
        mne.write_surface(path, points, surface.triangles, file_format="freesurfer")
    else:
        meshio.write(path, meshio.Mesh(points, cells), binary=path.stem == "binary")


@pytest.mark.parametrize(
    ("name", "scale"),
    [
        ("lh.pial", 1e3),
        ("a.asc", 1e3),
        ("text.stl", 100),
        ("binary.stl", 1),
        ("text.ply", 1e3),
        ("binary.ply", 100),
    ],
)
def test_surfaces_are_read_in_metres(tmp_path, name, scale, caplog):
    surface = user_files.egg()
    write_surface(tmp_path / name, surface, scale)
    (read,) = read_head_files([tmp_path / name]).surfaces
    np.testing.assert_allclose(read.points[read.triangles], surface.points[surface.triangles], atol=1e-7)
    assert f"unit taken as { {1: 'm', 100: 'cm', 1e3: 'mm'}[scale] }" in caplog.text


def test_each_file_has_its_own_unit_and_the_user_has_the_last_word(tmp_path):
    write_surface(tmp_path / "inner.asc", user_files.egg(0.8), 1)
    write_surface(tmp_path / "outer.asc", user_files.egg(), 1e3)
    inner, outer = read_head_files([tmp_path / "inner.asc", tmp_path / "outer.asc"]).surfaces
    assert inner.volume() / outer.volume() == pytest.approx(0.8**3)
    write_surface(tmp_path / "rat.asc", user_files.egg(), 100)
    assert np.ptp(read_head_files([tmp_path / "rat.asc"], "mm").surfaces[0].points) < 0.025
    with pytest.raises(ValueError, match=r"outer\.asc.*--unit mm"):
        read_head_files([tmp_path / "outer.asc"], "m")
    write_surface(tmp_path / "odd.asc", user_files.egg(), 10)
    with pytest.raises(ValueError, match=r"odd\.asc.*not the size of a head.*--unit"):
        read_head_files([tmp_path / "odd.asc"])


@pytest.mark.parallel
def test_surfaces_in_any_order_give_their_tissues(shared_path, comm):
    paths = comm.bcast(user_files.write_surfaces(shared_path) if comm.rank == 0 else None)
    head = em.read_head([paths[2], paths[0], paths[1]], size=user_files.SIZE, conductivity={"Bone": 0.01})
    enclosed = [user_files.egg(scale).volume() for scale in user_files.LAYERS.values()]
    np.testing.assert_allclose(list(head.volumes().values()), np.diff(enclosed, prepend=0), rtol=1e-5)
    assert head.names == {1: "brain", 2: "skull", 3: "scalp"}
    assert (head.conductivity, head.source_tags) == ({1: 0.3, 2: 0.01, 3: 0.3}, (1,))
    with pytest.raises(ValueError, match=r"no tissue 'liver'.*brain \(1\)"):
        em.read_head(paths, size=user_files.SIZE, source_tags=["liver"])


def test_fine_surfaces_are_remeshed_to_the_size(tmp_path, egg_mesh):
    for name, scale in user_files.LAYERS.items():
        write_surface(tmp_path / f"{name}.pial", user_files.egg(scale, 6000), 1e3)
    mesh = read_mesh(sorted(tmp_path.iterdir()), user_files.SIZE, None).mesh
    assert 0.5 < len(mesh.cells) / len(egg_mesh.cells) < 2


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_what_gmsh_writes(tmp_path, egg_mesh, version, binary):
    numbers = 3 * np.arange(len(egg_mesh.points)) + 7
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for tag, name in egg_mesh.names.items():
            gmsh.model.addDiscreteEntity(3, 10 + tag)
            if tag == 1:
                gmsh.model.mesh.addNodes(3, 11, numbers, 1e3 * egg_mesh.points.ravel())
            gmsh.model.mesh.addElementsByType(
                10 + tag, 4, [], numbers[egg_mesh.cells[egg_mesh.tags == tag]].ravel()
            )
            gmsh.model.addPhysicalGroup(3, [10 + tag], tag, name)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(tmp_path / "head.msh"))
    finally:
        gmsh.finalize()
    read = read_mesh([tmp_path / "head.msh"], None, None).mesh
    assert_same_cells(read, egg_mesh)
    assert read.names == egg_mesh.names


def test_meshio_reads_the_msh_that_we_write(tmp_path, egg_mesh):
    tensors = np.random.default_rng(0).random((len(egg_mesh.cells), 3, 3))
    write_gmsh(tmp_path / "head.msh", replace(egg_mesh, tensors=tensors))
    theirs, ours = meshio.gmsh.read(tmp_path / "head.msh"), read_head_files([tmp_path / "head.msh"]).mesh
    np.testing.assert_allclose(theirs.points, 1e3 * egg_mesh.points)
    np.testing.assert_array_equal(theirs.cells_dict["tetra"], egg_mesh.cells)
    np.testing.assert_array_equal(theirs.cell_data["gmsh:physical"][0], egg_mesh.tags)
    np.testing.assert_array_equal(theirs.cell_data["conductivity"][0].reshape(-1, 3, 3), tensors)
    np.testing.assert_array_equal(ours.tensors, tensors)


@pytest.mark.parametrize("name", ["head.vtu", "head.xdmf"])
def test_unnamed_tags_are_simnibs_only_if_its_scalp_is_outermost(tmp_path, egg_mesh, name):
    def write(tags):
        cells = [("triangle", egg_mesh.cells[:5, :3]), ("tetra", egg_mesh.cells)]
        fields = {"gmsh:geometrical": [np.zeros(5, int), 0 * tags], "tags": [np.zeros(5, int), tags]}
        meshio.write(tmp_path / name, meshio.Mesh(egg_mesh.points, cells, cell_data=fields))

    write(np.array([0, 2, 4, 5])[egg_mesh.tags])
    head = em.read_head(tmp_path / name)
    assert (head.conductivity, head.source_tags) == ({2: 0.275, 4: 0.01, 5: 0.465}, (2,))
    write(np.array([0, 5, 4, 2])[egg_mesh.tags])
    with pytest.raises(ValueError, match=rf"{name}: no conductivity.*--conductivity 2="):
        em.read_head(tmp_path / name)
    assert em.read_head(tmp_path / name, conductivity={2: 0.3, 4: 0.01, "5": 0.3}).source_tags == (5,)


def test_the_air_cavities_of_simnibs_3_get_no_cells(tmp_path, egg_mesh):
    tags = np.array([0, 2, 4, 5])[egg_mesh.tags]
    tags[np.flatnonzero(tags == 4)[[0, 50]]] = [11, 12]
    meshio.write(
        tmp_path / "a.vtu",
        meshio.Mesh(egg_mesh.points, [("tetra", egg_mesh.cells)], cell_data={"tags": [tags]}),
    )
    mesh = read_mesh([tmp_path / "a.vtu"], None, None).mesh
    assert (len(mesh.cells), mesh.names) == (len(tags) - 2, {2: "grey", 4: "bone", 5: "scalp"})


@pytest.mark.parametrize(("system", "frame"), [("spm", "scanner RAS"), ("mni", "MNI152")])
def test_fieldtrips_spm_means_only_that_it_is_aligned(tmp_path, system, frame):
    surface = user_files.egg()
    savemat(
        tmp_path / "a.mat",
        {"bnd": {"pos": surface.points, "tri": surface.triangles + 1, "unit": "m", "coordsys": system}},
    )
    assert read_head_files([tmp_path / "a.mat"]).frames.own == frame


def test_what_dolfinx_writes(tmp_path, egg_head, egg_mesh):
    import dolfinx

    with dolfinx.io.XDMFFile(egg_head.comm, tmp_path / "head.xdmf", "w") as file:
        file.write_mesh(egg_head.mesh)
        file.write_meshtags(egg_head.cell_tags, egg_head.mesh.geometry)
    assert_same_cells(read_mesh([tmp_path / "head.xdmf"], None, None).mesh, egg_mesh)


def test_brainstorm_with_tensors_in_one_tissue(tmp_path, egg_mesh):
    vectors, values = Rotation.random(rng=0).as_matrix(), np.array([0.9, 0.2, 0.1])
    packed = np.outer(egg_mesh.tags == 1, [*vectors.ravel(), *values])
    labels = np.array(["gray", "skull", "scalp"], object)
    fields = {"Vertices": egg_mesh.points, "Elements": egg_mesh.cells + 1.0, "Tissue": egg_mesh.tags[:, None]}
    savemat(tmp_path / "tess_fem.mat", fields | {"TissueLabels": labels, "Tensors": packed})
    head = em.read_head(tmp_path / "tess_fem.mat", conductivity={"scalp": 0.4})
    mesh = head.gather()
    assert_same_cells(mesh, egg_mesh)
    for direction, value in zip(vectors, values, strict=True):
        np.testing.assert_allclose(
            mesh.tensors[mesh.tags == 1] @ direction - value * direction, 0, atol=1e-12
        )
    for tag, value in ((2, 0.01), (3, 0.4)):
        np.testing.assert_allclose(mesh.tensors[mesh.tags == tag] - value * np.eye(3), 0, atol=1e-12)


def test_fieldtrip_mesh_and_surfaces(tmp_path, egg_mesh):
    mesh = {
        "pos": 100 * egg_mesh.points,
        "tet": egg_mesh.cells + 1,
        "tissue": 4 - egg_mesh.tags,
        "unit": "cm",
    }
    mesh |= {"tissuelabel": np.array(["scalp", "skull", "brain"], object), "cond": [0.43, 0.02, 0.33]}
    savemat(tmp_path / "mesh.mat", {"any_name": mesh})
    head = em.read_head(tmp_path / "mesh.mat")
    assert_same_cells(head.gather(), egg_mesh, 4 - egg_mesh.tags)
    assert (head.conductivity, head.source_tags) == ({1: 0.43, 2: 0.02, 3: 0.33}, (3,))
    eggs = [user_files.egg(scale) for scale in (1, 0.8)]
    layers = np.array(
        [(1e3 * egg.points, egg.triangles + 1) for egg in eggs], [("pos", object), ("tri", object)]
    )
    savemat(tmp_path / "bem.mat", {"headmodel": {"bnd": layers}})
    volumes = [surface.volume() for surface in read_head_files([tmp_path / "bem.mat"]).surfaces]
    assert volumes == pytest.approx([egg.volume() for egg in eggs])


@pytest.mark.parametrize(
    "name", ["a.msh", "a.vtu", "a.xdmf", "a.mat", "a.stl", "a.ply", "a.surf", "a.asc", "a-bem.fif", "a.doc"]
)
@pytest.mark.parametrize("content", [b"", b"not a head\n" * 20, bytes(range(256))])
def test_other_content_is_refused_by_name(tmp_path, name, content, capfd):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=name):
        read_mesh([tmp_path / name], None, None)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("start", ["", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"])
def test_a_gmsh_script_is_not_run(tmp_path, start):
    (tmp_path / "head.msh").write_text(f'{start}Printf("ran") > "{tmp_path / "ran"}";\n')
    with pytest.raises(ValueError, match=r"head\.msh"):
        em.read_head(tmp_path / "head.msh")
    assert not (tmp_path / "ran").exists()


def test_public_heads(data_dir):
    sphere = em.read_head(data_dir / "simnibs/sphere3.msh")
    balls = 4 / 3 * np.pi * np.array([0.085, 0.09, 0.095]) ** 3
    np.testing.assert_allclose(list(sphere.volumes().values()), np.diff(balls, prepend=0), rtol=0.01)
    assert (sphere.conductivity, sphere.source_tags) == ({3: 1.654, 4: 0.01, 5: 0.465}, (3,))
    bem = em.read_head(data_dir / "sample_subject/sample-1280-1280-1280-bem.fif", size=0.012)
    assert bem.conductivity == {1: 0.3, 2: 0.006, 3: 0.3}
    assert bem.volumes()[1] == pytest.approx(1.58e-3, rel=0.01)

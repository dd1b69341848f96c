import re
from dataclasses import replace

import meshio
import mne
import numpy as np
import pytest
import user_files
import voxel_head
from scipy.io import savemat
from scipy.ndimage import binary_dilation
from user_files import AXES, CENTRE, egg, on_egg
from voxel_head import hemisphere, save_surface

import eegmeg_fenicsx as em
from eegmeg_fenicsx.anatomy.frames import HEAD, SCANNER_RAS
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.head.meshing.surface_checks import nested
from eegmeg_fenicsx.head.meshing.untangling import untangled
from eegmeg_fenicsx.head.tissue_words import named_in_surfaces
from eegmeg_fenicsx.head.volumes.compartments import compartment_volume
from eegmeg_fenicsx.head.volumes.voxelize import Grid
from eegmeg_fenicsx.pipeline.heads.opening import open_head
from eegmeg_fenicsx.pipeline.heads.read import read_mesh

TOP = on_egg(np.array([0, 0, 1.0]))


def told_place(text):
    return np.array(re.search(r"\((\S+), (\S+), (\S+)\) mm", text).groups(), float) / 1e3


def bulging(beyond):
    """An outer skull whose top rises this far above the scalp."""
    skull = egg(0.9, 3000, "skull")
    bump = np.exp(-((np.linalg.norm(skull.points - (TOP - [0, 0, 0.1 * AXES[2]]), axis=1) / 0.025) ** 2))
    return replace(skull, points=skull.points + np.outer(bump, [0, 0, 0.1 * AXES[2] + beyond]))


def test_a_small_crossing_is_mended_and_told_and_the_scalp_stays(caplog):
    scalp, skull = egg(1, 1500, "scalp"), bulging(0.002)
    with pytest.raises(ValueError, match="cross or touch"):
        nested([skull, scalp])
    inner, outer = nested(untangled([scalp, skull]))
    np.testing.assert_array_equal(outer.points, scalp.points)
    moves = np.linalg.norm(inner.points - skull.points, axis=1)
    assert 0.002 < moves.max() < 0.0035 and np.count_nonzero(moves) < 60
    assert float(re.search(r"at most (\S+) mm", caplog.text)[1]) == pytest.approx(1e3 * moves.max(), abs=0.3)
    assert np.linalg.norm(told_place(caplog.text) - TOP) < 0.008


def test_a_small_fold_is_smoothed_away(caplog):
    whole, folded = egg(count=3000), egg(count=3000)
    neighbour = np.argsort(np.linalg.norm(whole.points - whole.points[900], axis=1))[1]
    outward, along = whole.vertex_normals()[900], whole.points[neighbour] - whole.points[900]
    # One node slides over its neighbour, which pokes up through it.
    folded.points[900] += 1.8 * along + 0.0003 * outward
    folded.points[neighbour] += 0.0015 * outward
    with pytest.raises(ValueError, match="crosses itself"):
        nested([folded])
    assert nested(untangled([folded]))[0].volume() == pytest.approx(whole.volume(), rel=1e-3)
    assert np.linalg.norm(told_place(caplog.text) - whole.points[900]) < 0.015


def test_gross_crossings_stay_refused():
    scalp = egg(1, 1500, "scalp")
    for skull in (bulging(0.008), replace(egg(0.99, name="skull"), points=egg(0.99).points + 0.002)):
        with pytest.raises(
            ValueError, match=r"skull and scalp cross or touch near.*Only faults of up to 4 mm"
        ):
            untangled([skull, scalp])


def test_voxels_inside_a_surface_of_two_pieces_on_an_oblique_grid():
    small, large = hemisphere(-1, 0.3), hemisphere(1, 0.35)
    both = Surface(
        np.vstack([small.points, large.points]), np.vstack([small.triangles[:, ::-1], large.triangles + 400])
    )
    grid = Grid.around(both.points, user_files.HEAD_TO_MRI @ np.diag([0.001, -0.002, 0.0015, 1]))
    places = mne.transforms.apply_trans(grid.affine, np.argwhere(np.ones(grid.shape)))
    radii = np.minimum(
        *(
            np.linalg.norm((places - CENTRE - [x, 0, 0]) / (scale * AXES), axis=1)
            for x, scale in ((-0.031, 0.3), (0.031, 0.35))
        )
    )
    inside = grid.inside(both)
    assert inside.ravel()[radii < 0.98].all() and not inside.ravel()[radii > 1].any()
    assert grid.millilitres(inside) == pytest.approx(1e6 * (small.volume() + large.volume()), rel=0.005)


def test_surfaces_side_by_side_make_one_head(tmp_path):
    parts = {"lh.pial": hemisphere(-1, 0.36), "rh.pial": hemisphere(1, 0.36), "Ventricle": egg(0.15)}
    parts |= {"lh.white": hemisphere(-1, 0.22), "rh.white": hemisphere(1, 0.22)}
    parts |= {name: egg(scale) for name, scale in user_files.LAYERS.items()}
    paths = [save_surface(tmp_path / name, surface) for name, surface in parts.items()]
    head = em.read_head(paths, size=0.008)
    assert head.names == voxel_head.NAMES and head.origin.kind == "tissues"
    volumes = head.volumes()
    assert volumes[1] == pytest.approx(2 * parts["lh.white"].volume(), rel=0.1)
    assert volumes[1] + volumes[2] + volumes[3] == pytest.approx(parts["inner_skull"].volume(), rel=0.03)
    save_surface(paths[0], replace(parts["lh.pial"], points=parts["lh.pial"].points - [0.04, 0, 0]))
    with pytest.raises(ValueError, match=r"% of .*lh\.pial lies outside"):
        read_mesh(paths, 0.008, None)


def test_hollow_surfaces_that_each_bound_one_tissue():
    surfaces, inner = [], None
    for tag, name in voxel_head.NAMES.items():
        outer = egg(voxel_head.SCALES[tag], 1500, name)
        points, triangles = outer.points, outer.triangles
        if inner is not None:
            triangles = np.vstack([triangles, inner.triangles[:, ::-1] + len(points)])
            points = np.vstack([points, inner.points])
        surfaces, inner = [*surfaces, Surface(points, triangles, name)], outer
    volume = compartment_volume(surfaces, named_in_surfaces(surfaces))
    found = {tag: volume.voxel_volume * np.count_nonzero(volume.labels == tag) for tag in volume.names}
    assert found == pytest.approx(voxel_head.exact_volumes(), rel=0.02)


def test_compartments_that_poke_through_the_skull_or_the_scalp_are_told(caplog):
    surfaces = [egg(1, 1500, "scalp"), bulging(0.004), egg(0.8, name="inner skull"), egg(0.7, name="pial")]
    nucleus = egg(0.1, name="thalamus")
    surfaces.append(replace(nucleus, points=nucleus.points + np.array([0.85 * AXES[0], 0, 0])))
    labels = compartment_volume(surfaces, named_in_surfaces(surfaces)).labels
    assert "scalp was moved out to cover the skull" in caplog.text
    assert "grey matter lie outside the skull" in caplog.text
    assert not (binary_dilation(labels == 4) & (labels == 0)).any()


@pytest.mark.parametrize("shrunk", [1, 10, 1000])
def test_among_many_surfaces_a_shell_has_its_own_unit_and_a_nucleus_has_not(tmp_path, shrunk):
    nucleus = hemisphere(1, 0.08)
    surfaces = [egg(1), egg(0.9), egg(0.8), nucleus]
    paths = [save_surface(tmp_path / f"{n}.surf", surface) for n, surface in enumerate(surfaces)]
    save_surface(paths[2], replace(surfaces[2], points=surfaces[2].points / shrunk))
    for read, written in zip(open_head(paths).surfaces, surfaces, strict=True):
        np.testing.assert_allclose(read.points, written.points, atol=1e-7)


def test_zeffiros_names_are_known():
    files = {
        "grey": "lh.pial lh_CerebellumCortex LVentral_DC lh.Accumbens rh.thalamus lh.Hippocampus",
        "white": "rh.wm lh_CerebellumWM Brainstem CC_Mid_posterior",
        "csf": "3rd-Ventricle lh_Inf-Lat-Vent RChoroid_plexus inner_skull",
        "blood": "LVessel",
        "skull": "outer_skull",
        "scalp": "outer_skin",
    }
    named = {f"{name}.asc": tissue for tissue, names in files.items() for name in names.split()}
    surface = egg()
    assert named_in_surfaces([replace(surface, name=name) for name in named]) == list(named.values())


def test_labels_name_surfaces_and_a_meshs_tags(surface_files, egg_mesh, tmp_path):
    mesh = read_mesh(surface_files[::-1], user_files.SIZE, None, "3=grey,2=compact").mesh
    assert mesh.names == {1: "grey", 2: "compact", 3: "scalp"}
    meshio.write(
        tmp_path / "a.vtu",
        meshio.Mesh(egg_mesh.points, [("tetra", egg_mesh.cells)], cell_data={"tags": [egg_mesh.tags]}),
    )
    mesh = read_mesh([tmp_path / "a.vtu"], None, None, "1=brain,2=skull,3=air").mesh
    assert mesh.names == {2: "brain", 4: "skull"}
    np.testing.assert_array_equal(mesh.tags, 2 * egg_mesh.tags[egg_mesh.tags < 3])


def test_a_scalp_alone_is_not_silently_a_brain(tmp_path, surface_files, caplog):
    scalp = egg()
    layer = {"id": 4, "coord_frame": 5, "sigma": 1.0, "rr": scalp.points, "tris": scalp.triangles}
    mne.write_bem_surfaces(tmp_path / "egg-head.fif", layer | {"np": 400, "ntri": len(scalp.triangles)})
    with pytest.raises(ValueError, match=r"egg-head\.fif: it holds only the scalp"):
        em.read_head(tmp_path / "egg-head.fif")
    assert read_mesh([tmp_path / "egg-head.fif"], 0.03, None, "1=brain").mesh.names == {1: "brain"}
    for path, reason in (
        (surface_files[2], "despite its name"),
        (save_surface(tmp_path / "a", scalp), "as large as a scalp"),
    ):
        read_mesh([path], 0.03, None)
        assert reason in caplog.text


def test_the_public_scalp_is_refused(data_dir):
    with pytest.raises(ValueError, match="only the scalp"):
        em.read_head(data_dir / "sample_subject/sample-head.fif")


@pytest.mark.parametrize("surface_tags", [[], [1002, 1005, 1101, 2101]])
def test_simnibs_electrodes_and_gel_leave_the_names_known(tmp_path, egg_mesh, surface_tags, caplog):
    tags = np.array([0, 2, 4, 5])[egg_mesh.tags]
    radii = np.linalg.norm((egg_mesh.points[egg_mesh.cells].mean(axis=1) - CENTRE) / AXES, axis=1)
    reach = np.linalg.norm(egg_mesh.points[egg_mesh.cells].mean(axis=1) - CENTRE, axis=1)
    tags[radii < 0.4], tags[np.argsort(reach)[-4:]] = 1, [501, 502, 101, 102]
    cells, values = [("tetra", egg_mesh.cells)], [tags]
    if surface_tags:
        cells, values = [("triangle", egg_mesh.cells[:4, :3]), *cells], [np.array(surface_tags), *values]
    fields = {"gmsh:physical": values, "gmsh:geometrical": values}
    meshio.write(tmp_path / "a.msh", meshio.Mesh(1e3 * egg_mesh.points, cells, cell_data=fields), "gmsh22")
    head = em.read_head(tmp_path / "a.msh")
    assert (head.source_tags, head.names[1], head.names[102], head.names[501]) == (
        (2,),
        "white",
        "electrode",
        "gel",
    )
    assert (head.conductivity[101], head.conductivity[502]) == (29.4, 1.0)
    assert (head.frames.own == SCANNER_RAS) == bool(surface_tags) and "stimulation electrodes" in caplog.text


def test_brainstorms_compact_and_spongy(tmp_path, egg_mesh):
    fields = {"Vertices": egg_mesh.points, "Elements": egg_mesh.cells + 1.0, "Tissue": egg_mesh.tags[:, None]}
    savemat(tmp_path / "a.mat", fields | {"TissueLabels": np.array(["gray", "spongy", "compact"], object)})
    assert em.read_head(tmp_path / "a.mat").conductivity == {1: 0.275, 2: 0.025, 3: 0.008}


def test_a_fieldtrip_bem_brings_its_conductivities_unit_and_frame(tmp_path, caplog):
    eggs = [egg(scale) for scale in (1, 0.9, 0.82)]
    layers = np.array(
        [(100 * each.points, each.triangles + 1) for each in eggs], [("pos", object), ("tri", object)]
    )
    model = {"bnd": layers, "cond": [0.43, 0.0041, 0.33], "unit": "cm", "coordsys": "neuromag"}
    savemat(tmp_path / "bem.mat", {"vol": model | {"cfg": {"previous": {"bnd": layers}}}})
    head = em.read_head(tmp_path / "bem.mat", size=user_files.SIZE)
    assert (head.conductivity, head.frames.own) == ({1: 0.33, 2: 0.0041, 3: 0.43}, HEAD)
    assert "unit taken as cm, as the file says" in caplog.text


@pytest.mark.parametrize("writer", ["mne", "numbered", "openmeeg"])
def test_tri_surfaces(tmp_path, writer):
    surface = egg(0.8)
    points, triangles = 1e3 * surface.points, surface.triangles + (writer != "openmeeg")
    counts = [f"{len(points)}", f"{len(triangles)}"]
    if writer == "numbered":
        points, triangles = (
            np.column_stack([np.arange(1, len(rows) + 1), rows]) for rows in (points, triangles)
        )
    elif writer == "openmeeg":
        points = np.hstack([points, surface.vertex_normals()])
        counts = [f"- {counts[0]}", f"- {counts[1]} {counts[1]} {counts[1]}"]
    with (tmp_path / "a.tri").open("w") as file:
        np.savetxt(file, points, header=counts[0], comments="")
        np.savetxt(file, triangles, "%d", header=counts[1], comments="")
    (read,) = open_head([tmp_path / "a.tri"]).surfaces
    np.testing.assert_allclose(read.points[read.triangles], surface.points[surface.triangles])
    if writer != "openmeeg":
        np.testing.assert_array_equal(read.triangles, mne.read_tri(tmp_path / "a.tri", verbose="error")[1])

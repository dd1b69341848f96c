import gmsh
import numpy as np
import pytest
import pyvista

import eegmeg_fenicsx as em
from eegmeg_fenicsx.head.distribute import distribute
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.head.meshing import from_surfaces as meshing
from eegmeg_fenicsx.head.meshing import tetrahedralize
from eegmeg_fenicsx.head.meshing.mesh_checks import cell_shapes
from eegmeg_fenicsx.head.meshing.remeshing import edge_length
from eegmeg_fenicsx.head.proximity import is_within, nearest_points


def icosphere(radius, subdivisions):
    sphere = pyvista.Icosphere(radius, nsub=subdivisions)
    return Surface(np.array(sphere.points, dtype=float), np.array(sphere.regular_faces), f"r = {radius}")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EEGMEG_CACHE", str(tmp_path))
    return tmp_path


def test_the_template_has_four_nested_layers_of_the_papers_size():
    head = em.template_head()
    assert 100_000 <= head.cell_count <= 150_000
    assert head.names == {1: "brain", 2: "csf", 3: "skull", 4: "scalp"}
    faces = head.interfaces
    assert set(zip(faces.inside.tolist(), faces.outside.tolist(), strict=True)) == {
        (0, 1), (1, 0), (1, 2), (2, 1), (2, 3), (3, 2), (3, -1),
    }  # fmt: skip
    assert (
        np.linalg.norm(nearest_points(head.scalp, head.fiducials)[0] - head.fiducials, axis=1).max() < 0.006
    )
    assert head.fiducials[0, 0] < 0 < head.fiducials[1, 1]


@pytest.mark.parallel
def test_spheres_have_exact_volumes_and_gather_as_they_were_made():
    radii = np.array([0.03, 0.08, 0.082])
    head = em.sphere_head(radii, [1, 2, 3], size=0.02)
    assert list(head.volumes().values()) == pytest.approx(np.diff(4 / 3 * np.pi * radii**3, prepend=0))
    whole = head.gather()
    again = distribute(whole, head.conductivity, [1]).gather()
    if whole:
        np.testing.assert_array_equal(again.points[again.cells], whole.points[whole.cells])
        np.testing.assert_array_equal(again.tags, whole.tags)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([0.09, 0.08], [1, 1]), ValueError, "grow from the innermost"),
        (([0.08, 0.09], [1]), ValueError, "1 conductivities for 2 radii"),
        (([0.08], [1], 6), ValueError, "smaller than the head"),
        (([80, 90], [1, 1]), ValueError, "must be in metres"),
        (([0.08], [1], 1e-5), MemoryError, "larger size"),
    ],
)
def test_bad_spheres_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        em.sphere_head(*arguments)


def test_fine_and_coarse_surfaces_are_brought_to_the_size(cache):
    mesh = meshing.mesh_surfaces([icosphere(0.06, 5), icosphere(0.09, 1)], 0.012)
    head = distribute(mesh, {1: 1, 2: 1}, [1])
    assert edge_length(head.tissue_surface([1])) == pytest.approx(0.012, rel=0.1)
    assert edge_length(head.scalp) < 0.02
    assert head.scalp.volume() == pytest.approx(icosphere(0.09, 1).volume())


def test_coarsening_stops_before_it_cuts_through_a_thin_layer(cache):
    mesh = meshing.mesh_surfaces([icosphere(0.0788, 3), icosphere(0.08, 3)], 0.04)
    head = distribute(mesh, {1: 1, 2: 1}, [1])
    assert edge_length(head.scalp) < 0.033


def test_meshes_are_cached_by_their_inputs_and_a_broken_cache_is_rebuilt(cache, monkeypatch):
    surfaces = [icosphere(0.08, 2)]
    first = meshing.mesh_surfaces(surfaces, 0.02)
    (stored,) = cache.iterdir()
    stored.write_bytes(stored.read_bytes()[:500])
    np.testing.assert_array_equal(meshing.mesh_surfaces(surfaces, 0.02).cells, first.cells)
    assert not np.allclose(meshing.mesh_surfaces([icosphere(0.081, 2)], 0.02).points[:9], first.points[:9])
    monkeypatch.setattr(meshing, "tetrahedralize", None)
    np.testing.assert_array_equal(meshing.mesh_surfaces(surfaces, 0.02).cells, first.cells)


def test_an_open_gmsh_is_left_as_it_was(cache):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.MeshSizeMax", 5)
        meshing.mesh_surfaces([icosphere(0.08, 2)], 0.02)
        assert (gmsh.model.getCurrent(), gmsh.option.getNumber("Mesh.MeshSizeMax")) == ("mine", 5)
    finally:
        gmsh.finalize()


def test_nearest_points_match_vtk():
    surface, points = icosphere(0.08, 1), np.random.default_rng(0).normal(0, 0.06, (300, 3))
    polygons = pyvista.PolyData.from_regular_faces(surface.points, surface.triangles)
    expected = np.linalg.norm(
        polygons.find_closest_cell(points, return_closest_point=True)[1] - points, axis=1
    )
    np.testing.assert_allclose(np.linalg.norm(nearest_points(surface, points)[0] - points, axis=1), expected)
    np.testing.assert_array_equal(is_within(surface, points, 0.01), expected < 0.01)


def test_a_flat_cell_from_hxt_makes_way_for_another_algorithm(cache, monkeypatch):
    generate, tried = tetrahedralize._generate, []

    def flat_at_first(*arguments):
        mesh = generate(*arguments)
        if not tried:
            mesh.points[mesh.cells[0, 0]] = mesh.points[mesh.cells[0, 1:]].mean(axis=0)
        tried.append(arguments[2])
        return mesh

    monkeypatch.setattr(tetrahedralize, "_generate", flat_at_first)
    assert cell_shapes(meshing.mesh_surfaces([icosphere(0.08, 2)], 0.02))[1].min() > 0.01
    assert len(set(tried)) == 2

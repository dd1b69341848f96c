import dolfinx
import numpy as np
import pytest
import ufl

import eegmeg_fenicsx as em
from eegmeg_fenicsx.head.locate import OUTSIDE, locate

pytestmark = pytest.mark.parallel
NAMES = {3: "Brain", 7: "scalp"}


@pytest.fixture(scope="module")
def box(comm):
    """A cube of 10 cm, whose lower 4 cm have tag 3."""
    mesh = dolfinx.mesh.create_box(comm, [[0, 0, 0], [0.1] * 3], [5] * 3)
    cells = np.arange(mesh.topology.index_map(3).size_local, dtype=np.int32)
    low = dolfinx.mesh.compute_midpoints(mesh, 3, cells)[:, 2] < 0.04
    return mesh, dolfinx.mesh.meshtags(mesh, 3, cells, np.where(low, 3, 7).astype(np.int32))


@pytest.fixture(scope="module")
def head(box):
    return em.HeadModel(*box, {"brain": 0.3, 7: 0.1, 99: 1.0}, ["BRAIN"], names=NAMES)


def test_a_users_mesh_keeps_its_objects_and_is_measured(box, head):
    assert (head.mesh, head.cell_tags) == box
    assert (head.source_tags, head.conductivity, head.cell_count) == ((3,), {3: 0.3, 7: 0.1}, 750)
    assert head.volumes() == pytest.approx({3: 4e-4, 7: 6e-4})
    assert (head.scalp.volume(), head.scalp.area()) == pytest.approx((1e-3, 0.06))
    assert head.tissue_surface(["scalp"]).volume() == pytest.approx(6e-4)


def test_conductivity_may_be_a_function_an_expression_or_a_tensor(head):
    x = ufl.SpatialCoordinate(head.mesh)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(head.mesh, ("Lagrange", 1)))
    function.interpolate(lambda x: 1 + x[0])
    expected = 1 + head.points[head.cells].mean(axis=1)[:, 0]
    for field in (function, 1 + x[0]):
        np.testing.assert_allclose(head.with_conductivity(field).cell_conductivity, expected)
    mixed = head.with_conductivity({3: np.diag([1.0, 2, 3]), 7: function}).cell_conductivity
    np.testing.assert_allclose(mixed[:, 1, 1], np.where(head.cell_tissues == 3, 2, expected))
    assert head.conductivity[3] == 0.3


@pytest.mark.parametrize(
    ("conductivity", "sources", "message"),
    [
        ({3: 0.3}, [3], r"No conductivity is given for tag 7 \(scalp\)"),
        ({3: 0.3, 7: 0.0}, [3], "tag 7 .* must be positive"),
        ({3: np.nan, 7: 1}, [3], "must be finite"),
        ({3: [1, 2], 7: 1}, [3], "3 × 3 tensor"),
        ({3: np.triu(np.ones((3, 3))), 7: 1}, [3], "symmetric"),
        ({3: np.diag([1, -1, -1]), 7: 1}, [3], "positive definite"),
        ({3: 1, 7: 1, "skul": 1}, [3], "no tissue 'skul'"),
        ({3: 1, 7: 1}, [4], "no tissue 4"),
        ({3: 1, 7: 1}, [], "source_tags is empty"),
    ],
)
def test_bad_tissues_are_named(box, conductivity, sources, message):
    with pytest.raises(ValueError, match=message):
        em.HeadModel(*box, conductivity, sources, names=NAMES)


def test_a_fault_in_one_corner_is_raised_on_every_rank(box):
    mesh, tags = box
    x = ufl.SpatialCoordinate(mesh)
    with pytest.raises(ValueError, match="must be positive"):
        em.HeadModel(mesh, tags, x[0] + x[1] + x[2] - 0.04, [3])
    kept = slice(int(mesh.comm.rank == 0), None)
    with pytest.raises(ValueError, match="1 of 750 cells have no tag"):
        em.HeadModel(mesh, dolfinx.mesh.meshtags(mesh, 3, tags.indices[kept], tags.values[kept]), {}, [3])


def test_a_mesh_in_millimetres_is_refused(comm):
    mesh = dolfinx.mesh.create_box(comm, [[0, 0, 0], [180] * 3], [2] * 3)
    cells = np.arange(mesh.topology.index_map(3).size_local, dtype=np.int32)
    with pytest.raises(ValueError, match="must be in metres"):
        em.HeadModel(mesh, dolfinx.mesh.meshtags(mesh, 3, cells, 1), {1: 0.3}, [1])


def test_each_point_has_one_holder_and_none_is_snapped_in(head):
    points = np.vstack(
        [np.random.default_rng(0).uniform(-0.02, 0.12, (200, 3)), [0.04] * 3, [0.1 + 1e-9, 0, 0]]
    )
    cells = locate(head, points)
    inside = ((points >= 0) & (points <= 0.1)).all(axis=1)
    np.testing.assert_array_equal(cells != OUTSIDE, inside)
    np.testing.assert_array_equal(head.comm.allreduce((cells >= 0).astype(int)), inside)
    corners = head.points[head.cells[cells[cells >= 0]]]
    weights = np.linalg.solve(
        (corners[:, 1:] - corners[:, :1]).mT, (points[cells >= 0] - corners[:, 0])[..., None]
    )
    assert (weights > -1e-9).all()
    assert (weights.sum(axis=1) < 1 + 1e-9).all()

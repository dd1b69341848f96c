import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from exact import difference, spread

import eegmeg_fenicsx as em
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.head.distribute import distribute
from eegmeg_fenicsx.head.geometry import TetMesh

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def heads():
    """Our own mesh, and the same as DOLFINx's `create_mesh` orders and spreads it."""
    ours = em.sphere_head([0.08, 0.09], [0.33, 0.02], 0.025)
    whole = ours.comm.bcast(ours.gather())
    part = slice(None if ours.comm.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_WORLD, whole.cells[part], element, whole.points[part])
    tissues = whole.tags[mesh.topology.original_cell_index]
    tags = dolfinx.mesh.meshtags(mesh, 3, np.arange(len(tissues), dtype=np.int32), tissues)
    return ours, em.HeadModel(mesh, tags, ours.conductivity, [1])


def test_lead_fields_are_those_of_a_mesh_that_dolfinx_spreads(heads):
    sensors = [em.Electrodes(0.09 * spread(8)), em.Magnetometers(0.12 * spread(8), spread(8)[::-1])]
    gains = []
    for head in heads:
        transfer = em.compute_transfer(head, sensors, degree=2)
        sources = em.DipoleSources(head, 0.05 * spread(6)), em.RaviartThomasSources(head)
        gains.append(np.hstack([transfer.lead_field(each).to_numpy() for each in sources]))
    ours, theirs = gains
    assert difference(ours[:8], theirs[:8]) < 1e-7
    assert difference(ours[8:], theirs[8:]) < 1e-7


def test_a_users_own_dolfinx_code_works_on_the_mesh(heads, shared_path):
    def measures(mesh):
        x, normal = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
        flux = mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(ufl.dot(x, normal) * ufl.ds)))
        mesh.topology.create_entities(1)
        finer = dolfinx.mesh.refine(mesh)[0]
        with dolfinx.io.XDMFFile(mesh.comm, shared_path / "mesh.xdmf", "w") as file:
            file.write_mesh(mesh)
        with dolfinx.io.XDMFFile(mesh.comm, shared_path / "mesh.xdmf", "r") as file:
            read = file.read_mesh()
        volume = mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * ufl.dx(read))))
        counts = [mesh.topology.index_map(dim).size_global for dim in range(4)]
        return [flux, volume, finer.topology.index_map(0).size_global, *counts]

    np.testing.assert_allclose(*(measures(head.mesh) for head in heads), rtol=1e-12)


def test_ranks_without_a_cell_take_part(comm):
    one_cell = TetMesh(0.1 * np.eye(4, 3), np.array([[0, 1, 2, 3]]), np.ones(1, int))
    head = distribute(one_cell if comm.rank == 0 else None, {1: 0.3}, [1])
    assert head.volumes()[1] == pytest.approx(0.1**3 / 6)
    assert len(head.scalp.triangles) == 4

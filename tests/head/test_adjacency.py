from collections import defaultdict

import dolfinx
import numpy as np
import pytest
from dolfinx.mesh import GhostMode

from eegmeg_fenicsx.head.adjacency import Adjacency

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("ghosts", [GhostMode.none, GhostMode.shared_facet])
def test_cells_adjoin_where_they_share_a_facet_of_dolfinx(comm, ghosts):
    mesh = dolfinx.mesh.create_unit_cube(comm, 4, 3, 5, ghost_mode=ghosts)
    mesh.topology.create_entities(2)
    own = np.arange(*mesh.topology.index_map(3).local_range)
    local = mesh.topology.connectivity(3, 2).array[: 4 * len(own)]
    facets = mesh.topology.index_map(2).local_to_global(local).reshape(-1, 4)
    sharers = defaultdict(set)
    for cell, sides in enumerate(np.concatenate(comm.allgather(facets))):
        for facet in sides:
            sharers[facet].add(cell)
    expected = [
        [max(sharers[facet] - {cell}, default=-1) for facet in facets[i]] for i, cell in enumerate(own)
    ]

    cells, numbers = mesh.geometry.dofmaps[0][: len(own)], np.array(mesh.geometry.input_global_indices)
    np.testing.assert_array_equal(Adjacency(comm, cells, numbers).beyond(own, -1), expected)


def test_a_node_may_have_any_number_of_cells(comm):
    """A fan of cells around one edge, on rank 0 alone."""
    ring = np.arange(300 if comm.rank == 0 else 0)
    cells = np.c_[0 * ring, 0 * ring + 1, 2 + ring, 2 + np.roll(ring, -1)]
    beyond = Adjacency(comm, cells, np.arange(302)).beyond(ring, -1)
    np.testing.assert_array_equal(
        beyond, np.c_[0 * ring - 1, 0 * ring - 1, np.roll(ring, -1), np.roll(ring, 1)]
    )

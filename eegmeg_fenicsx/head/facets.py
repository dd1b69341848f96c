"""The facets between tissues and on the boundary, and the surfaces that they form."""

from dataclasses import dataclass

import dolfinx
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.parallel import Comm, concatenated
from eegmeg_fenicsx.head.adjacency import Adjacency
from eegmeg_fenicsx.head.geometry import Surface

# Facet i of a tetrahedron lies opposite its vertex i.
FACET_VERTICES = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])
AIR = -1


@dataclass(frozen=True)
class Facets:
    """Sides of this rank's cells. Tissues go by their place among the head's tags, or are AIR."""

    cells: Ints
    sides: Ints
    inside: Ints
    outside: Ints

    def where(self, mask: Bools | Ints) -> "Facets":
        return Facets(self.cells[mask], self.sides[mask], self.inside[mask], self.outside[mask])

    def numbers(self, mesh: dolfinx.mesh.Mesh) -> Ints:
        """Return their numbers among the mesh's local facets. Collective."""
        mesh.topology.create_entities(2)
        return mesh.topology.connectivity(3, 2).array.reshape(-1, 4)[self.cells, self.sides]

    def triangles(self, points: Floats, cells: Ints) -> Ints:
        """Each facet's three local vertices, in the order that faces out of its cell."""
        triangles = cells[self.cells[:, None], FACET_VERTICES[self.sides]]
        apex = points.take(cells[self.cells, self.sides], axis=0)
        a, b, c = (points.take(corner, axis=0) - apex for corner in triangles.T)
        inward = np.vecdot(a, np.cross(b, c)) < 0
        return np.where(inward[:, None], triangles[:, ::-1], triangles)


def find_interfaces(adjacency: Adjacency, tissues: Ints) -> Facets:
    """Find the sides of cells with another tissue, or air, beyond."""
    beyond = adjacency.beyond(tissues, AIR)
    cells, sides = np.nonzero(beyond != tissues[:, None])
    return Facets(cells, sides, tissues[cells], beyond[cells, sides])


def gather_surface(comm: Comm, numbers: Ints, corners: Floats, name: str) -> tuple[Surface, Ints]:
    """Join the ranks' triangles, given by original vertex numbers, in an order that ignores the ranks.

    Also returns where this rank's triangles went.
    """
    start = comm.exscan(len(numbers)) or 0
    mine = slice(start, start + len(numbers))
    numbers, corners = concatenated(comm, numbers), concatenated(comm, corners)
    _, first, triangles = np.unique(numbers, return_index=True, return_inverse=True)
    order = np.lexsort(np.sort(triangles, axis=1).T)
    return Surface(corners.reshape(-1, 3)[first], triangles[order], name), np.argsort(order)[mine]


def outer_triangles(surface: Surface) -> Bools:
    """Pick the connected piece that encloses the most, which leaves out the walls of cavities."""
    count = len(surface.triangles)
    ends = np.sort(surface.triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
    _, edges, sharers = np.unique(ends @ [len(surface.points), 1], return_inverse=True, return_counts=True)
    # A cavity may touch the scalp along an edge, which more than two triangles then share.
    plain = sharers[edges] == 2
    links = (np.repeat(np.arange(count), 3)[plain], count + edges[plain])
    graph = coo_array((np.ones(plain.sum()), links), shape=(count + len(sharers),) * 2)
    pieces = connected_components(graph, directed=False)[1][:count]
    corners = surface.points[surface.triangles[:, 0]] - surface.points.mean(axis=0)
    return pieces == np.bincount(pieces, np.vecdot(corners, surface.area_vectors())).argmax()

"""Spread a mesh that rank 0 holds over all ranks."""

from collections.abc import Sequence

import basix.ufl
import dolfinx
import numpy as np
import ufl

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.compat import cpp_object
from eegmeg_fenicsx.core.parallel import Comm, on_root, or_world
from eegmeg_fenicsx.head.conductivity import Conductivity, cellwise_function
from eegmeg_fenicsx.head.geometry import TetMesh
from eegmeg_fenicsx.head.model import HeadModel
from eegmeg_fenicsx.head.partition import Piece, pieces

_GHOST_TAG = 1601  # of the messages by which DOLFINx finds who has a rank's nodes as ghosts; any will do


def distribute(
    whole: TetMesh | None,
    conductivity: Conductivity | None,
    source_tags: Sequence[int | str],
    comm: Comm | None = None,
) -> HeadModel:
    """Make a head of rank 0's mesh. Without `conductivity`, the mesh's own tensors are used."""
    comm = or_world(comm)

    def cut() -> list[tuple[Piece, Ints, Floats | None]]:
        assert whole is not None
        if conductivity is None and whole.tensors is None:
            raise ValueError("The mesh has no conductivity tensors, so give each tissue a conductivity.")
        tensors = whole.tensors if conductivity is None else None
        return [
            (piece, whole.tags[piece.cell_numbers], None if tensors is None else tensors[piece.cell_numbers])
            for piece in pieces(whole, comm.size)
        ]

    shares = on_root(comm, cut)
    piece, tissues, tensors = shares[0] if shares and comm.size == 1 else comm.scatter(shares)
    del shares
    mesh = _mesh_of(comm, piece)
    tags = dolfinx.mesh.meshtags(mesh, 3, np.arange(len(tissues), dtype=np.int32), tissues.astype(np.int32))
    if conductivity is None:
        assert tensors is not None
        conductivity = cellwise_function(mesh, tensors)
    names = comm.bcast(whole and dict(whole.names))
    return HeadModel(mesh, tags, conductivity, source_tags, names=names)


def _mesh_of(comm: Comm, piece: Piece) -> dolfinx.mesh.Mesh:
    """Join the ranks' pieces as they are, without ghost cells.

    DOLFINx's `create_mesh` would take longer than assembly to order the cells by their graph, and in that
    order the solver's sweeps take half as long again.
    """
    owned, tetrahedron = len(piece.points) - len(piece.ghosts), dolfinx.mesh.CellType.tetrahedron
    private = comm.Dup()  # the user's own messages may have that tag
    nodes = dolfinx.common.IndexMap(private, owned, piece.ghosts, piece.ghost_owners, _GHOST_TAG)
    private.Free()
    corners, numbers = np.asarray(piece.cells, np.int32), np.asarray(piece.point_numbers, np.int64)
    adjacency = cpp_object(dolfinx.graph.adjacencylist(corners))
    cells = dolfinx.common.IndexMap(comm, len(piece.cells))
    topology = dolfinx.cpp.mesh.Topology(tetrahedron, nodes, cells, adjacency, piece.cell_numbers)
    straight = dolfinx.fem.coordinate_element(tetrahedron, 1)
    geometry = dolfinx.mesh.create_geometry(nodes, corners, straight, piece.points, numbers)
    element = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,))
    return dolfinx.mesh.Mesh(
        dolfinx.cpp.mesh.Mesh_float64(comm, topology, cpp_object(geometry)), ufl.Mesh(element)
    )

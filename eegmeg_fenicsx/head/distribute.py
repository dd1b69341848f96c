"""Spread a mesh that rank 0 holds over all ranks."""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.compat import cpp_object
from eegmeg_fenicsx.core.parallel import Comm, even_split, exchange, on_root, or_world
from eegmeg_fenicsx.head.conductivity import Conductivity, cellwise_function
from eegmeg_fenicsx.head.geometry import TetMesh
from eegmeg_fenicsx.head.model import HeadModel

_SAMPLE = 20_000
# From about this many cells on one rank, DOLFINx's own ordering of them takes longer than assembly.
_MANY_CELLS = 50_000
_CELLS_PER_BOX = 200


def distribute(
    whole: TetMesh | None,
    conductivity: Conductivity | None,
    source_tags: Sequence[int | str],
    comm: Comm | None = None,
) -> HeadModel:
    """Make a head of rank 0's mesh. Without `conductivity`, the mesh's own tensors are used."""
    comm = or_world(comm)

    def parts() -> dict[str, Any]:
        assert whole is not None
        if conductivity is None and whole.tensors is None:
            raise ValueError("The mesh has no conductivity tensors, so give each tissue a conductivity.")
        ranks = _bisect(whole.points[whole.cells[:, 0]], whole.tags, comm.size)
        tensors = {"tensors": whole.tensors} if conductivity is None else {}
        return {"points": whole.points, "cells": whole.cells, "ranks": ranks, "tags": whole.tags, **tensors}

    rows = _scatter(comm, on_root(comm, parts))
    element = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,))
    if comm.size == 1 and len(rows["cells"]) >= _MANY_CELLS:
        mesh = _undivided_mesh(comm, element, rows["points"], rows["cells"])
    else:
        mesh = partitioned_mesh(comm, element, rows["points"], rows["cells"], rows["ranks"])
    # Rows arrive in their original order, so sorting the original numbers pairs them with the cells.
    arrival = np.argsort(np.argsort(mesh.topology.original_cell_index))

    def by_cell(name: str) -> NDArray[Any]:
        return exchange(comm, rows["ranks"], rows[name])[0][arrival]

    tags = dolfinx.mesh.meshtags(
        mesh, 3, np.arange(len(arrival), dtype=np.int32), by_cell("tags").astype(np.int32)
    )
    if conductivity is None:
        conductivity = cellwise_function(mesh, by_cell("tensors"))
    names = comm.bcast(whole and dict(whole.names))
    return HeadModel(mesh, tags, conductivity, source_tags, names=names)


def partitioned_mesh(comm: Comm, element: Any, points: Floats, cells: Ints, ranks: Ints) -> dolfinx.mesh.Mesh:
    """Make a mesh, without ghost cells, from each rank's points and cells; cell i goes to `ranks[i]`."""
    destinations = cpp_object(dolfinx.graph.adjacencylist(ranks.astype(np.int32).reshape(-1, 1)))
    partitioner = None if comm.size == 1 else lambda *_: destinations
    return dolfinx.mesh.create_mesh(
        comm, cells.astype(np.int64), ufl.Mesh(element), points, partitioner=partitioner
    )


def box_numbers(points: Floats, cells: int) -> Ints:
    """Return each point's box, in a lattice whose boxes hold a few hundred of a mesh's cells."""
    if not cells:
        return np.zeros(len(points), np.int64)
    width = np.cbrt(np.ptp(points, axis=0).prod() * _CELLS_PER_BOX / cells)
    places = ((points - points.min(axis=0)) / width).astype(np.int64)
    return np.asarray(np.ravel_multi_index(tuple(places.T), tuple(places.max(axis=0) + 1)))


def _undivided_mesh(comm: Comm, element: Any, points: Floats, cells: Ints) -> dolfinx.mesh.Mesh:
    """Make a mesh on one rank without the graph of its cells, which is most of `create_mesh`'s work.

    Cells and nodes are sorted box by box instead, so that neighbours lie together in memory.
    """
    boxes = box_numbers(points, len(cells))
    nodes = np.flatnonzero(np.bincount(cells.ravel()))
    nodes = nodes[np.argsort(boxes[nodes], kind="stable")]
    numbers = np.empty(len(points), np.int32)
    numbers[nodes] = np.arange(len(nodes))
    order = np.argsort(numbers[cells].min(axis=1), kind="stable")
    corners = numbers[cells[order]]
    node_map, cell_map = (dolfinx.common.IndexMap(comm, len(items)) for items in (nodes, order))
    topology = dolfinx.cpp.mesh.Topology(
        dolfinx.mesh.CellType.tetrahedron,
        node_map,
        cell_map,
        cpp_object(dolfinx.graph.adjacencylist(corners)),
        order,
    )
    straight = dolfinx.fem.coordinate_element(dolfinx.mesh.CellType.tetrahedron, 1)
    geometry = dolfinx.mesh.create_geometry(node_map, corners, straight, points[nodes].astype(float), nodes)
    return dolfinx.mesh.Mesh(
        dolfinx.cpp.mesh.Mesh_float64(comm, topology, cpp_object(geometry)), ufl.Mesh(element)
    )


def _scatter(comm: Comm, whole: dict[str, Any] | None) -> dict[str, Any]:
    """Give each rank an even, contiguous share of the rows of each of rank 0's arrays."""
    shares = None
    if whole is not None:
        split = {name: np.split(rows, even_split(len(rows), comm.size)[1:-1]) for name, rows in whole.items()}
        shares = [{name: parts[rank] for name, parts in split.items()} for rank in range(comm.size)]
    return shares[0] if shares and comm.size == 1 else comm.scatter(shares)


def _bisect(points: Floats, tags: Ints, parts: int) -> Ints:
    """Partition by recursive coordinate bisection, which suits a compact head and takes seconds."""
    ranks = np.zeros(len(points), dtype=np.int32)
    if parts > 1 and len(points):
        lower = parts // 2
        order = np.argsort(points[:, _fairest_axis(points, tags, lower / parts)], kind="stable")
        below, above = np.split(order, [len(points) * lower // parts])
        ranks[below] = _bisect(points[below], tags[below], lower)
        ranks[above] = lower + _bisect(points[above], tags[above], parts - lower)
    return ranks


def _fairest_axis(points: Floats, tags: Ints, share: float) -> int:
    """Of the long axes, return the one whose cut shares out each tissue most evenly.

    Sources and tissue surfaces cost time too, and a cut below the brain would leave them to one side.
    """
    step = 1 + len(points) // _SAMPLE
    points, tissues = points[::step], np.unique(tags[::step], return_inverse=True)[1]
    extents = np.ptp(points, axis=0)
    excess = (points <= np.quantile(points, share, axis=0)) - share
    unfairness = [np.abs(np.bincount(tissues, side)).sum() for side in excess.T]
    return int(np.where(extents >= 0.6 * extents.max(), unfairness, np.inf).argmin())

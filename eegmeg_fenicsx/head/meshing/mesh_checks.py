"""Mend what can be mended in a user's tetrahedral mesh, and name the place of what cannot."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.head.geometry import TetMesh
from eegmeg_fenicsx.head.meshing.surface_checks import place

_BLOCK = 2**15
_FLAT = 1e-9  # quality below which a cell's volume is rounding error
_LARGEST_ISLANDS = 0.01  # share of the head's volume that may be dropped as debris


def cell_shapes(mesh: TetMesh) -> tuple[Floats, Floats]:
    """Return each cell's signed volume, and its quality: 1 if regular, 0 if flat.

    Quality is the volume over that of the regular cell with the same root-mean-square edge.
    """
    axes = np.ascontiguousarray(mesh.points.T)
    volumes, squares = np.empty(len(mesh.cells)), np.empty(len(mesh.cells))
    for start in range(0, len(mesh.cells), _BLOCK):
        block = slice(start, start + _BLOCK)
        corners = axes.take(mesh.cells[block].T, axis=1)
        edges = corners[:, 1:] - corners[:, :1]
        (ax, bx, cx), (ay, by, cy), (az, bz, cz) = edges
        volumes[block] = (ax * (by * cz - bz * cy) + ay * (bz * cx - bx * cz) + az * (bx * cy - by * cx)) / 6
        squares[block] = (4 * (edges**2).sum(axis=(0, 1)) - (edges.sum(axis=1) ** 2).sum(axis=0)) / 6
    return volumes, 6 * np.sqrt(2) * np.abs(volumes) / np.maximum(squares * np.sqrt(squares), 1e-300)


def mended(mesh: TetMesh, name: str) -> TetMesh:
    """Return a connected mesh of positive cells without spare nodes, or raise a ValueError.

    The order of a cell's nodes is free. A cell that is folded over its neighbour is an error.
    """
    mesh = _without_spare_nodes(mesh, name)
    volumes, quality = cell_shapes(mesh)
    if (flat := quality < _FLAT).any():
        raise ValueError(
            f"{flat.sum()} cells are flat, with no volume; the first is near {_centre(mesh, flat.argmax())}. "
            "Mesh the head again, or optimize the mesh."
        )
    if (negative := volumes < 0).any():
        log.info(f"{name}: the nodes of {negative.sum()} inverted cells were put in the usual order.")
        mesh = replace(mesh, cells=np.where(negative[:, None], mesh.cells[:, [1, 0, 2, 3]], mesh.cells))
    if len(overlapping := _overlapping(mesh)):
        raise ValueError(
            f"{len(overlapping)} cells overlap a neighbour, because they are inverted or listed twice; the "
            f"first is near {_centre(mesh, overlapping[0])}. Mesh the head again, or untangle the mesh."
        )
    return _without_islands(mesh, np.abs(volumes), name)


def _centre(mesh: TetMesh, cell: int | np.integer) -> str:
    return place(mesh.points[mesh.cells[cell]].mean(axis=0))


def _without_spare_nodes(mesh: TetMesh, name: str) -> TetMesh:
    """Drop unused nodes, and join coincident ones, which would cut the current between their cells."""
    used = _used_nodes(mesh)
    if not used.all():
        log.info(f"{name}: {(~used).sum()} unused nodes were dropped.")
        mesh = _with_nodes(mesh, used)
    order = np.lexsort(mesh.points.T)
    new = np.append(True, np.diff(mesh.points[order], axis=0).any(axis=1))
    if new.all():
        return mesh
    warn(f"{name}: {(~new).sum()} nodes lay exactly on others and were joined with them.")
    original = np.empty_like(order)
    original[order] = order[new][np.cumsum(new) - 1]
    mesh = replace(mesh, cells=original[mesh.cells])
    return _with_nodes(mesh, _used_nodes(mesh))


def _used_nodes(mesh: TetMesh) -> Bools:
    used = np.zeros(len(mesh.points), bool)
    used[mesh.cells] = True
    return used


def _with_nodes(mesh: TetMesh, kept: Bools) -> TetMesh:
    return replace(mesh, points=mesh.points[kept], cells=(np.cumsum(kept) - 1)[mesh.cells])


def _overlapping(mesh: TetMesh) -> Ints:
    """Find positive cells that lie on the same side of a face as another cell."""
    # Faces are compared by a hash that changes with their direction but not with their first corner.
    tail, head = np.random.default_rng(0).integers(2**64, size=(2, len(mesh.points)), dtype=np.uint64)
    outward = np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]])
    hashes = np.empty((4, len(mesh.cells)), np.uint64)
    for start in range(0, len(mesh.cells), _BLOCK):
        corners = mesh.cells[start : start + _BLOCK].T
        tails, heads = tail[corners], head[corners]
        for face, (a, b, c) in enumerate(outward):
            hashes[face, start : start + _BLOCK] = (
                tails[a] * heads[b] + tails[b] * heads[c] + tails[c] * heads[a]
            )
    ordered = np.sort(hashes, axis=None)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if not len(repeated):
        return np.empty(0, np.int64)
    faces, cells = np.nonzero(np.isin(hashes, repeated))
    nodes = np.sort(mesh.cells[cells[:, None], outward[faces]], axis=1)
    _, inverse, counts = np.unique(nodes, axis=0, return_inverse=True, return_counts=True)
    return np.unique(cells[counts[inverse.ravel()] > 1])


def _without_islands(mesh: TetMesh, volumes: Floats, name: str) -> TetMesh:
    nodes, cells = len(mesh.points), len(mesh.cells)
    # One graph of nodes and cells, in which each cell points to its four nodes.
    starts = np.concatenate([np.zeros(nodes, np.int32), 4 * np.arange(cells + 1, dtype=np.int32)])
    links = (np.ones(4 * cells), mesh.cells.astype(np.int32).ravel(), starts)
    count, labels = connected_components(csr_array(links, shape=(nodes + cells,) * 2), directed=False)
    if count == 1:
        return mesh
    main = np.bincount(labels[nodes:], volumes).argmax()
    kept = labels[nodes:] == main
    share = volumes[~kept].sum() / volumes.sum()
    found = (
        f"{count - 1} disconnected islands ({(~kept).sum()} cells, {share:.2%} of the volume; "
        f"one is near {_centre(mesh, kept.argmin())})"
    )
    if share > _LARGEST_ISLANDS:
        raise ValueError(
            f"the mesh has {found}, which no current can reach. Remove them, or mesh the tissues together "
            "so that they share nodes."
        )
    warn(f"{name}: dropped {found}, which no current can reach.")
    tensors = None if mesh.tensors is None else mesh.tensors[kept]
    mesh = replace(mesh, cells=mesh.cells[kept], tags=mesh.tags[kept], tensors=tensors)
    return _with_nodes(mesh, labels[:nodes] == main)

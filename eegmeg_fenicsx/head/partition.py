"""Cut a mesh into a piece for each rank, with neighbours close in memory. Nothing here communicates."""

from typing import NamedTuple

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.head.geometry import TetMesh

_SAMPLE = 20_000
_CELLS_PER_BOX = 200


class Piece(NamedTuple):
    """One rank's cells, and their nodes: first those that it owns, then the ghosts.

    Attributes:
        points: Of its nodes.
        cells: In the numbers of `points`.
        point_numbers, cell_numbers: Their numbers in the whole mesh.
        ghosts: Their numbers among all ranks' owned nodes, rank after rank.
        ghost_owners: Their ranks.
    """

    points: Floats
    cells: Ints
    point_numbers: Ints
    cell_numbers: Ints
    ghosts: Ints
    ghost_owners: Ints


def pieces(mesh: TetMesh, parts: int) -> list[Piece]:
    """Share the nodes evenly, as the solver's work goes by them, and sort nodes and cells box by box."""
    nodes = np.flatnonzero(np.bincount(mesh.cells.ravel()))
    nodes = nodes[np.argsort(_box_numbers(mesh.points[nodes], len(mesh.cells)), kind="stable")]
    numbers = np.empty(len(mesh.points), np.int32)
    numbers[nodes] = np.arange(len(nodes))
    order = np.argsort(numbers[mesh.cells].min(axis=1), kind="stable")
    points, cells = mesh.points[nodes].astype(float), numbers[mesh.cells[order]]
    if parts == 1:
        return [Piece(points, cells, nodes, order, np.zeros(0, np.int64), np.zeros(0, np.int32))]

    ranks, owners = _ranks_and_owners(points, cells, mesh.tags[order], parts)
    owned = _by_rank(owners, parts)
    shared_numbers = np.argsort(np.concatenate(owned))
    found = []
    for rank, mine in enumerate(_by_rank(ranks, parts)):
        corners = cells[mine]
        ghosts = np.unique(corners[owners[corners] != rank])
        local = np.append(owned[rank], ghosts)
        numbers[local] = np.arange(len(local))
        origins = nodes[local], order[mine]
        found.append(Piece(points[local], numbers[corners], *origins, shared_numbers[ghosts], owners[ghosts]))
    return found


def _box_numbers(points: Floats, cells: int) -> Ints:
    """Return each point's box, in a lattice whose boxes hold a few hundred of a mesh's cells."""
    width = np.cbrt(np.ptp(points, axis=0).prod() * _CELLS_PER_BOX / cells)
    places = ((points - points.min(axis=0)) / width).astype(np.int64)
    return np.asarray(np.ravel_multi_index(tuple(places.T), tuple(places.max(axis=0) + 1)))


def _ranks_and_owners(points: Floats, cells: Ints, tags: Ints, parts: int) -> tuple[Ints, Ints]:
    """Return the rank of each cell, and of each node. Flat cuts between the nodes keep the halos small."""
    some_cell = np.empty(len(points), np.int64)
    some_cell[cells] = np.arange(len(cells))[:, None]
    sides = _bisect(points, tags[some_cell], parts)
    ranks = sides[cells[:, 0]]
    # A rank can own only a node of its own cells.
    owners, at_home = ranks[some_cell], cells[sides[cells] == ranks[:, None]]
    owners[at_home] = sides[at_home]
    return ranks, owners


def _by_rank(ranks: Ints, parts: int) -> list[Ints]:
    """Return the items of each rank, in their order."""
    return np.split(np.argsort(ranks, kind="stable"), np.bincount(ranks, minlength=parts).cumsum()[:-1])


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

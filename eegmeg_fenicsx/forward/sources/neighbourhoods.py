"""The cells around a dipole: those of its own tissue that are nearest, and connect to it through faces."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import dolfinx
import numpy as np

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.kernels import compiled
from eegmeg_fenicsx.core.parallel import exchange
from eegmeg_fenicsx.forward.assembly import global_dofs
from eegmeg_fenicsx.head.model import HeadModel

# A dipole and its quadrupole have nine moments, and it takes ten cells to set them. Fewer are a speck.
FEWEST_CELLS = 10
# A neighbourhood stays within this many of its first cell's widths, so that ranks know what to share.
_REACH = 5


class SourceCells(NamedTuple):
    """This rank's cells of the source tissue, followed by those of other ranks that are within reach.

    Attributes:
        own: The local numbers of this rank's.
        corners, centroids, reach: In metres.
        numbers: The cells' original numbers, which break ties.
        indices: Their global degrees of freedom among the piecewise constants.
        neighbours: For each side the cell beyond, or −1 if that has another tissue.
    """

    own: Ints
    corners: Floats
    centroids: Floats
    reach: Floats
    numbers: Ints
    indices: Ints
    neighbours: Ints


_known: WeakKeyDictionary[HeadModel, tuple[SourceCells, Bools]] = WeakKeyDictionary()


def carrying_cells(head: HeadModel) -> Ints:
    """Return this rank's cells that can carry a dipole: those of the source tissue, without its specks."""
    cells, carries = _source_cells(head)
    return cells.own[carries]


def source_cells(head: HeadModel) -> SourceCells:
    """Return the cells that this rank's dipoles may use. They are kept as long as the head is."""
    return _source_cells(head)[0]


def neighbourhoods(cells: SourceCells, points: Floats, hosts: Ints, count: int) -> Ints:
    """Return up to `count` cells for each point, starting with its host and padded with −1. Local."""
    return _grow(cells, points, np.searchsorted(cells.own, hosts), count)


def _source_cells(head: HeadModel) -> tuple[SourceCells, Bools]:
    if head not in _known:
        cells = _gathered(head)
        _known[head] = cells, _carries(cells)
    return _known[head]


def _gathered(head: HeadModel) -> SourceCells:
    own = head.source_cells()
    corners, centroids, widths = _shapes(np.array(head.points), head.cells[own], np.array(head.point_numbers))
    constants = dolfinx.fem.functionspace(head.mesh, ("DG", 0))
    every = global_dofs(constants)[constants.dofmap.list[: len(head.cells), 0]]
    indices, beyond = every[own], head.adjacency.beyond(every, -1)[own]
    numbers, reach = head.cell_numbers[own].astype(np.int64), _REACH * widths
    columns: list[np.ndarray] = [corners, centroids, reach, numbers, indices, beyond, head.cell_tissues[own]]
    if head.comm.size > 1:
        low = (centroids - reach[:, None]).min(axis=0, initial=np.inf)
        high = (centroids + reach[:, None]).max(axis=0, initial=-np.inf)
        boxes = head.comm.allgather((low, high))
        wanted = np.array([((a <= centroids) & (centroids <= b)).all(axis=1) for a, b in boxes])
        wanted[head.comm.rank] = False
        ranks, sent = np.nonzero(wanted)
        received = exchange(head.comm, ranks, *(column[sent] for column in columns))
        columns = [np.concatenate(pair) for pair in zip(columns, received, strict=True)]
    corners, centroids, reach, numbers, indices, beyond, tissues = columns
    places = np.full(head.cell_count + 1, -1, np.int32)  # the last one stands for no cell
    places[indices] = np.arange(len(indices))
    neighbours = places[beyond]
    neighbours[tissues[neighbours] != tissues[:, None]] = -1
    return SourceCells(own, corners, centroids, reach, numbers, indices, neighbours)


@compiled()
def _shapes(points: Floats, cells: Ints, point_numbers: Ints) -> tuple[Floats, Floats, Floats]:
    """Return corners, centroids and twice the largest distance between them, alike on any ranks."""
    corners, centroids = np.empty((len(cells), 4, 3)), np.zeros((len(cells), 3))
    widths = np.zeros(len(cells))
    for cell in range(len(cells)):
        for corner in range(4):
            place = 0
            for other in range(4):
                place += point_numbers[cells[cell, other]] < point_numbers[cells[cell, corner]]
            for axis in range(3):
                corners[cell, place, axis] = points[cells[cell, corner], axis]
        for corner in range(4):
            for axis in range(3):
                centroids[cell, axis] += corners[cell, corner, axis] / 4
        for corner in range(4):
            widths[cell] = max(widths[cell], 2 * _distance(corners[cell], corner, centroids, cell))
    return corners, centroids, widths


@compiled(inline="always")
def _distance(a: Floats, i: int, b: Floats, j: int) -> float:
    x, y, z = a[i, 0] - b[j, 0], a[i, 1] - b[j, 1], a[i, 2] - b[j, 2]
    return np.sqrt(x * x + y * y + z * z)


@compiled()
def _carries(cells: SourceCells) -> Bools:
    """Tell which of this rank's cells connect to enough others within their reach."""
    centroids, neighbours, reach = cells.centroids, cells.neighbours, cells.reach
    carries, seen = np.zeros(len(cells.own), np.bool_), np.full(len(centroids), -1, np.int32)
    found = np.empty(FEWEST_CELLS + 4, np.int64)
    for first in range(len(carries)):
        found[0], seen[first], count, done = first, first, 1, 0
        while done < count < FEWEST_CELLS:
            for side in range(4):
                other = neighbours[found[done], side]
                if other >= 0 and seen[other] != first:
                    seen[other] = first
                    if _distance(centroids, other, centroids, first) < reach[first]:
                        found[count] = other
                        count += 1
            done += 1
        carries[first] = count >= FEWEST_CELLS
    return carries


@compiled()
def _grow(cells: SourceCells, points: Floats, hosts: Ints, count: int) -> Ints:
    """Grow from each host, always by the nearest cell that shares a face with those taken."""
    centroids, neighbours, numbers, reach = cells.centroids, cells.neighbours, cells.numbers, cells.reach
    taken = np.full((len(points), count), -1, np.int64)
    # The cells met so far. Those before `place` are taken, and the others wait.
    met, distances = np.empty(4 * count + 1, np.int64), np.empty(4 * count + 1)
    for point, host in enumerate(hosts):
        met[0], distances[0], total = host, 0.0, 1
        for place in range(count):
            if place == total:
                break
            best = place
            for entry in range(place + 1, total):
                tied = distances[entry] == distances[best]
                if numbers[met[entry]] < numbers[met[best]] if tied else distances[entry] < distances[best]:
                    best = entry
            met[place], met[best], distances[best] = met[best], met[place], distances[place]
            taken[point, place] = met[place]
            for side in range(4):
                other = neighbours[met[place], side]
                new = other >= 0
                for entry in range(total):
                    new &= met[entry] != other
                if new and _distance(centroids, other, centroids, host) < reach[host]:
                    met[total], distances[total] = other, _distance(centroids, other, points, point)
                    total += 1
    return taken

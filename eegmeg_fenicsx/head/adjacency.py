"""Which cell lies beyond each side of a cell. Side i is opposite corner i.

DOLFINx's facets tell that too, but take five times as long to make.
"""

import numpy as np

from eegmeg_fenicsx.core.arrays import Ints
from eegmeg_fenicsx.core.kernels import compiled
from eegmeg_fenicsx.core.parallel import Comm, exchange
from eegmeg_fenicsx.core.threads import in_threads

# The corners of the side opposite each corner of a positive cell, in the order that faces that corner.
OPPOSITE = np.array([[1, 3, 2], [0, 2, 3], [0, 3, 1], [0, 1, 2]])
_ITEMS_AT_ONCE = 1 << 15


class Adjacency:
    """Of this rank's cells, whose nodes have the same `numbers` on all ranks. Collective."""

    def __init__(self, comm: Comm, cells: Ints, numbers: Ints) -> None:
        self._comm, self._neighbours = comm, connect(np.array(cells, np.int32), len(numbers))[0]
        self._open = np.flatnonzero(self._neighbours == np.arange(len(cells), dtype=np.int32)[:, None])
        # Sides without a neighbour here meet their twins on the rank that their lowest node names.
        nodes = np.sort(numbers[cells[self._open[:, None] // 4, OPPOSITE[self._open % 4]]], axis=1)
        senders = np.full(len(nodes), comm.rank)
        nodes, ranks, sides = exchange(comm, nodes[:, 0] % comm.size, nodes, senders, self._open)
        order = np.lexsort(nodes.T)
        paired = np.flatnonzero((nodes[order[1:]] == nodes[order[:-1]]).all(axis=1))
        one, twin = order[np.r_[paired, paired + 1]], order[np.r_[paired + 1, paired]]
        self._cut, self._ranks, self._twins = exchange(comm, ranks[one], sides[one], ranks[twin], sides[twin])

    def beyond(self, values: Ints, outside: int) -> Ints:
        """Return (cells, 4): the value of the cell beyond each side, or `outside` where there is none."""
        found = values[self._neighbours]
        found.flat[self._open] = outside
        sides, theirs = exchange(self._comm, self._ranks, self._twins, values[self._cut // 4])
        found.flat[sides] = theirs
        return found


def connect(cells: Ints, nodes: int) -> tuple[Ints, Ints, Ints]:
    """Return `neighbours`, `starts` and `corners`. Local.

    A cell is its own neighbour where it has none. `corners[starts[n] : starts[n + 1]]` lists
    4·cell + corner for the cells of node n.
    """
    (starts, corners), neighbours = _cells_of_nodes(cells, nodes), np.empty_like(cells)
    in_threads(
        lambda part: _find_neighbours(cells, starts, corners, part.start, part.stop, neighbours), parts(nodes)
    )
    return neighbours, starts, corners


def parts(count: int) -> list[slice]:
    """Split work into pieces that do not depend on the number of threads."""
    return [slice(start, min(start + _ITEMS_AT_ONCE, count)) for start in range(0, count, _ITEMS_AT_ONCE)]


@compiled()
def _cells_of_nodes(cells: Ints, count: int) -> tuple[Ints, Ints]:
    nodes, starts = cells.ravel(), np.zeros(count + 2, np.int64)
    for node in nodes:
        starts[node + 2] += 1
    for place in range(count):
        starts[place + 2] += starts[place + 1]
    corners = np.empty(len(nodes), np.uint32)
    for corner, node in enumerate(nodes):
        corners[starts[node + 1]] = corner
        starts[node + 1] += 1
    return starts[:-1], corners


@compiled()
def _find_neighbours(cells: Ints, starts: Ints, corners: Ints, first: int, last: int, found: Ints) -> None:
    """Pair the sides whose lowest node lies in a range."""
    most = 0
    for node in range(first, last):
        most = max(most, 3 * (starts[node + 1] - starts[node]))
    keys, sides = np.empty(most, np.int64), np.empty(most, np.int64)
    for node in range(first, last):
        unpaired = 0
        for entry in range(starts[node], starts[node + 1]):
            cell, own = corners[entry] // 4, corners[entry] % 4
            for turn in range(3):
                a, b = cells[cell, OPPOSITE[own, turn - 1]], cells[cell, OPPOSITE[own, turn - 2]]
                if min(a, b) < node:
                    continue
                key, side, place = (np.int64(min(a, b)) << 32) + max(a, b), OPPOSITE[own, turn], 0
                while place < unpaired and keys[place] != key:
                    place += 1
                if place < unpaired:
                    found[cell, side], found[sides[place] // 4, sides[place] % 4] = sides[place] // 4, cell
                    unpaired -= 1
                    keys[place], sides[place] = keys[unpaired], sides[unpaired]
                else:
                    keys[place], sides[place], found[cell, side] = key, 4 * cell + side, cell
                    unpaired += 1

"""Relabel the cells that would wrinkle the skull and the scalp.

A cell with all four nodes on one interface must keep its volume, so the interface cannot lie flat there.
A wrinkled skull conducts too well. Giving one such cell to the other side only moves the wrinkle. Instead, a
node leaves the interface: all its cells on one side go to the other.
"""

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.kernels import compiled, inner
from eegmeg_fenicsx.head.meshing.lattice.cells import Lattice
from eegmeg_fenicsx.head.meshing.lattice.labelling import add_shares, corners_of
from eegmeg_fenicsx.head.meshing.lattice.vectors import cell_volume
from eegmeg_fenicsx.head.meshing.lattice.voxels import AIR, BONE, INNER, OUTER, Image

# Cells stay where their side has more than this share of their voxels, so that small real shapes stay too.
_CLEARLY_RIGHT = 0.85
_NONE, _REFUSED = -1, -2
_CHANGES = ((INNER, BONE), (BONE, INNER), (OUTER, BONE), (BONE, OUTER), (AIR, OUTER), (OUTER, AIR))


def remove_wrinkles(lattice: Lattice, image: Image, sides: Ints, tissues: Ints) -> None:
    """Take each node off the interface between two `sides` if that leaves fewer wrinkles."""
    counts = np.zeros((len(lattice.points), INNER + 1), np.int8)
    _remove(lattice, image, sides, tissues, counts, np.empty(48, np.int64), np.empty(len(sides)))


@compiled()
def _remove(
    lattice: Lattice, image: Image, sides: Ints, tissues: Ints, counts: Ints, moved: Ints, shares: Floats
) -> None:
    """`counts` gets each node's cells on each side. `moved` and `shares` are room to work in."""
    points, cells, starts, corners = lattice.points, lattice.cells, lattice.starts, lattice.corners
    for cell in range(len(cells)):
        _count(cells, cell, counts, sides[tissues[cell]], 1)
    for node in range(len(points)):
        begin, end = starts[node], starts[node + 1]
        for old, new in _CHANGES:
            if not 0 < counts[node, old] == end - begin - counts[node, new] < end - begin:
                continue
            before = _wrinkles(lattice, counts, node, old, new)
            if not before:
                continue
            count = 0
            for entry in range(begin, end):
                if sides[tissues[corners[entry] // 4]] == old:
                    moved[count], count = corners[entry] // 4, count + 1
            joining = _joining_node(lattice, tissues, counts, moved[:count], new)
            if joining == _REFUSED:
                continue
            filler = _filler(lattice, image, sides, tissues, node, moved[:count], shares)
            if filler == _REFUSED:
                continue
            _change_sides(cells, moved[:count], counts, old, new)
            if joining != _NONE and _wrinkles(lattice, counts, joining, old, new) >= before:
                _change_sides(cells, moved[:count], counts, new, old)
                continue
            for cell in moved[:count]:
                tissues[cell] = filler


@inner()
def _joining_node(lattice: Lattice, tissues: Ints, counts: Ints, moved: Ints, new: int) -> int:
    """Return the node that would join the interface. Only one may, and only from inside a tissue."""
    joining = _NONE
    for cell in moved:
        for corner in range(4):
            node = lattice.cells[cell, corner]
            if counts[node, new] or node == joining:
                continue
            if joining != _NONE:
                return _REFUSED
            joining = node
            for entry in range(lattice.starts[node], lattice.starts[node + 1]):
                if tissues[lattice.corners[entry] // 4] != tissues[cell]:
                    return _REFUSED
    return joining


@inner()
def _filler(
    lattice: Lattice, image: Image, sides: Ints, tissues: Ints, node: int, moved: Ints, shares: Floats
) -> int:
    """Return the tissue on the node's other side that has most of the moved cells' voxels."""
    old, volume, own, filler = sides[tissues[moved[0]]], 0.0, 0.0, _REFUSED
    shares[:] = 0.0
    for cell in moved:
        a, b, c, d = corners_of(lattice.points, lattice.cells, cell)
        add_shares(image, (a, b, c, d), cell_volume(a, b, c, d), shares)
    for tissue in range(len(sides)):
        volume, own = volume + shares[tissue], own + shares[tissue] * (sides[tissue] == old)
    if own > _CLEARLY_RIGHT * volume:
        return _REFUSED
    for entry in range(lattice.starts[node], lattice.starts[node + 1]):
        tissue = tissues[lattice.corners[entry] // 4]
        if sides[tissue] != old and (filler == _REFUSED or shares[tissue] > shares[filler]):
            filler = tissue
    return filler


@inner()
def _change_sides(cells: Ints, moved: Ints, counts: Ints, old: int, new: int) -> None:
    for cell in moved:
        _count(cells, cell, counts, old, -1)
        _count(cells, cell, counts, new, 1)


@inner(inline="always")
def _count(cells: Ints, cell: int, counts: Ints, side: int, change: int) -> None:
    for corner in range(4):
        counts[cells[cell, corner], side] += change


@inner()
def _wrinkles(lattice: Lattice, counts: Ints, node: int, one: int, other: int) -> int:
    """Count the node's cells whose four nodes all touch both sides."""
    cells, found = lattice.cells, 0
    for entry in range(lattice.starts[node], lattice.starts[node + 1]):
        cell, on_both = lattice.corners[entry] // 4, True
        for corner in range(4):
            on_both &= min(counts[cells[cell, corner], one], counts[cells[cell, corner], other]) > 0
        found += on_both
    return found

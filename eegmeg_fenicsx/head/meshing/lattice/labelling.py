"""Give each cell a tissue, close the skull, and find the cells that make up the head."""

import numpy as np

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.kernels import compiled, inner
from eegmeg_fenicsx.core.threads import in_threads
from eegmeg_fenicsx.head.adjacency import OPPOSITE, parts
from eegmeg_fenicsx.head.meshing.lattice.cells import Lattice
from eegmeg_fenicsx.head.meshing.lattice.fitting import Energy
from eegmeg_fenicsx.head.meshing.lattice.vectors import Vector, cell_volume, cross, length, minus, plus, row
from eegmeg_fenicsx.head.meshing.lattice.voxels import (
    AIR,
    BONE,
    INNER,
    OUTER,
    Image,
    index_of,
    tissue_at,
    voxels_around,
)

# The four points of the quadrature of degree 2 lie this far from the centroid towards each corner.
_SPREAD = 0.4472135954999579


def first_tissues(lattice: Lattice, image: Image) -> Ints:
    """Return the tissue of the voxel at each cell's centroid."""
    points, cells = lattice.points, lattice.cells
    return np.concatenate(
        in_threads(lambda part: _at_centroids(points, cells[part], image), parts(len(cells)))
    )


def relabel(lattice: Lattice, image: Image, energy: Energy, tissues: Ints) -> None:
    """Give each cell at an interface the tissue that makes the energy of `fitting` least."""
    before = tissues.copy()
    in_threads(
        lambda part: _relabel(lattice, image, energy, before, tissues, part.start, part.stop),
        parts(len(tissues)),
    )


def tissue_volumes(lattice: Lattice, tissues: Ints, count: int) -> Floats:
    """Return the volume of each of `count` tissues, in the lattice's units."""
    return _volumes(lattice.points, lattice.cells, tissues, count)


def close_layers(lattice: Lattice, image: Image, sides: Ints, reach: Ints, tissues: Ints) -> None:
    """Add cells to the scalp and the skull until they are open only where the voxels are.

    A layer is open at a node that its two sides share. The voxels are open there if its two sides share a
    face within `reach` voxels along each axis.
    """
    # Closing one can open the other, so the skull, whose leaks matter more, comes last.
    for layer in (OUTER, BONE):
        if (sides == layer).any():
            _close(lattice, image, sides, reach, tissues, layer)


def main_piece(lattice: Lattice, tissues: Ints) -> Bools:
    """Pick the largest set of cells of tissue that connect through their sides."""
    pieces = _pieces(lattice.neighbours, tissues)
    return pieces == 1 + np.bincount(pieces, minlength=2)[1:].argmax()


@inner()
def corners_of(points: Floats, cells: Ints, cell: int) -> tuple[Vector, Vector, Vector, Vector]:
    a, b, c, d = cells[cell, 0], cells[cell, 1], cells[cell, 2], cells[cell, 3]
    return row(points, a), row(points, b), row(points, c), row(points, d)


@inner()
def _centroid(corners: tuple[Vector, ...]) -> Vector:
    centroid = (0.0, 0.0, 0.0)
    for corner in corners:
        centroid = plus(centroid, 0.25, corner)
    return centroid


@inner()
def add_shares(image: Image, corners: tuple[Vector, ...], weight: float, shares: Floats) -> None:
    """Add each tissue's share of a cell, times `weight`."""
    centroid = _centroid(corners)
    for corner in corners:
        found, weights = voxels_around(image, plus(centroid, _SPREAD, minus(corner, centroid)))
        for voxel in range(8):
            shares[found[voxel]] += weight / 4 * weights[voxel]


@compiled()
def _at_centroids(points: Floats, cells: Ints, image: Image) -> Ints:
    tissues = np.empty(len(cells), np.uint16)
    for cell in range(len(cells)):
        tissues[cell] = tissue_at(image, _centroid(corners_of(points, cells, cell)))
    return tissues


@compiled(error_model="numpy")
def _relabel(
    lattice: Lattice, image: Image, energy: Energy, before: Ints, tissues: Ints, first: int, last: int
) -> None:
    points, cells, neighbours = lattice.points, lattice.cells, lattice.neighbours
    favour, tension = energy.favour, energy.tension
    gains, beyond, areas = np.empty(len(favour)), np.empty(4, np.uint16), np.empty(4)
    for cell in range(first, last):
        inside = True
        for side in range(4):
            other = neighbours[cell, side]
            # Other threads' cells count as they were, so that no result depends on which thread is ahead.
            beyond[side] = tissues[other] if first <= other < last else before[other]
            inside &= beyond[side] == tissues[cell]
        if inside:
            continue
        corners = corners_of(points, cells, cell)
        for side in range(4):
            a, b, c = corners[OPPOSITE[side, 0]], corners[OPPOSITE[side, 1]], corners[OPPOSITE[side, 2]]
            areas[side] = length(cross(minus(b, a), minus(c, a))) / 2
        volume = cell_volume(corners[0], corners[1], corners[2], corners[3])
        gains[:] = 0.0
        add_shares(image, corners, volume, gains)
        best, most = 0, -np.inf
        for tissue in range(len(gains)):
            # Favour must not bring in a tissue from afar.
            near, gain = gains[tissue] > 0, gains[tissue] + volume * favour[tissue]
            for side in range(4):
                near |= beyond[side] == tissue
                gain -= areas[side] * tension[tissue, beyond[side]]
            if near and gain > most:
                best, most = tissue, gain
        tissues[cell] = best


@compiled()
def _volumes(points: Floats, cells: Ints, tissues: Ints, count: int) -> Floats:
    volumes = np.zeros(count)
    for cell in range(len(cells)):
        a, b, c, d = corners_of(points, cells, cell)
        volumes[tissues[cell]] += cell_volume(a, b, c, d)
    return volumes


@compiled()
def _close(lattice: Lattice, image: Image, sides: Ints, reach: Ints, tissues: Ints, layer: int) -> None:
    points, cells, starts, corners = lattice.points, lattice.cells, lattice.starts, lattice.corners
    outside, inside = layer - 1, layer + 1
    shares, cost = np.zeros(len(sides)), np.zeros(INNER + 1)
    for node in range(len(points)):
        inner = outer = False
        for entry in range(starts[node], starts[node + 1]):
            side = sides[tissues[corners[entry] // 4]]
            inner, outer = inner | (side >= inside), outer | (side == outside)
        if not (inner and outer) or _is_open(image, sides, reach, row(points, node), layer):
            continue
        cost[:], filler, most = 0.0, 0, -1.0
        for entry in range(starts[node], starts[node + 1]):
            cell = int(corners[entry] // 4)
            a, b, c, d = corners_of(points, cells, cell)
            shares[:] = 0.0
            add_shares(image, (a, b, c, d), cell_volume(a, b, c, d), shares)
            cost[sides[tissues[cell]]] += shares[tissues[cell]]
            for tissue in range(len(sides)):
                if sides[tissue] == layer and shares[tissue] > most:
                    filler, most = tissue, shares[tissue]
        # The skull takes the cells of the side that holds less of its own tissue. The scalp spares the skull.
        taken = inside if outside != AIR and cost[inside] < cost[outside] else outside
        for entry in range(starts[node], starts[node + 1]):
            if sides[tissues[corners[entry] // 4]] == taken:
                tissues[corners[entry] // 4] = filler


@inner()
def _is_open(image: Image, sides: Ints, reach: Ints, point: Vector, layer: int) -> bool:
    """Tell whether, near a point, voxels on the two sides of a layer share a face."""
    (x, y, z), t = index_of(image, point), image.tissues
    for i in range(max(round(x) - reach[0], 1), min(round(x) + reach[0] + 1, t.shape[0] - 1)):
        for j in range(max(round(y) - reach[1], 1), min(round(y) + reach[1] + 1, t.shape[1] - 1)):
            for k in range(max(round(z) - reach[2], 1), min(round(z) + reach[2] + 1, t.shape[2] - 1)):
                if sides[t[i, j, k]] > layer:
                    for step in (-1, 1):
                        for beside in (t[i + step, j, k], t[i, j + step, k], t[i, j, k + step]):
                            if sides[beside] == layer - 1:
                                return True
    return False


@compiled()
def _pieces(neighbours: Ints, tissues: Ints) -> Ints:
    """Number the connected pieces of tissue from 1. Air gets 0."""
    pieces, queue, count = np.zeros(len(tissues), np.int32), np.empty(len(tissues), np.int32), 0
    for seed in range(len(tissues)):
        if tissues[seed] == 0 or pieces[seed]:
            continue
        count += 1
        pieces[seed], queue[0], waiting = count, seed, 1
        while waiting:
            waiting -= 1
            cell = queue[waiting]
            for side in range(4):
                other = neighbours[cell, side]
                if tissues[other] and not pieces[other]:
                    pieces[other], queue[waiting] = count, other
                    waiting += 1
    return pieces

"""Move nodes so that the sides between tissues lie on the voxels' interfaces.

Each node in turn takes one Newton step on

    E = volume in the wrong tissue + tension · area of the interfaces + stiffness · Σ 1/(q − q₀),

where q is a cell's quality. A step that would take a cell below `LEAST_QUALITY` is shortened.
"""

from typing import NamedTuple

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.kernels import compiled, inner
from eegmeg_fenicsx.core.threads import in_threads
from eegmeg_fenicsx.head.adjacency import OPPOSITE
from eegmeg_fenicsx.head.meshing.lattice.cells import Lattice
from eegmeg_fenicsx.head.meshing.lattice.vectors import Vector, cross, dot, length, minus, plus, row, solve
from eegmeg_fenicsx.head.meshing.lattice.voxels import Image, excess

type Matrix = tuple[Vector, Vector, Vector]

# Quality is the volume over that of the regular cell with the same root-mean-square edge. At this value
# no dihedral angle is under 9°.
LEAST_QUALITY = 0.25
# q₀ over the least quality. Cells resist before they reach the bound, so nodes slide along it.
_BARRIER = 0.95
_ZERO = (0.0, 0.0, 0.0)
# A node's cells are worked on side by side in a "star", which has a run of this length for each quantity.
_RUN, _LANES = 48, 4
# Where the runs start: the three edges from the node; 6·volume and Σ edges², each with its gradient; ∇q/q;
# the least quality and the stiffness; and the factors of the force, the Hessian and its diagonal.
_A, _B, _C, _BASE, _PULL, _GROWTH = range(0, 18 * _RUN, 3 * _RUN)
_VOLUME, _SQUARES, _LEAST, _STIFF, _FORCE, _CURVE, _DIAGONAL, _STAR = range(18 * _RUN, 26 * _RUN, _RUN)


class Energy(NamedTuple):
    """The weights in E, with lengths in the lattice's units.

    Attributes:
        favour: What is added to each tissue's share of a point.
        tension: Of the interface between each two tissues, and 0 within one.
        priority: The factor on the first two terms, likewise. It decides where two interfaces share a node.
        stiffness, least_quality: Of each tissue's cells.
    """

    favour: Floats
    tension: Floats
    priority: Floats
    stiffness: Floats
    least_quality: Floats


def move_nodes(lattice: Lattice, image: Image, energy: Energy, tissues: Ints, strides: Floats) -> None:
    """Move each node once, by about `strides[edge]` at most, where `edge` is that of its smallest cube."""
    slabs = lattice.slabs
    for first in (0, 1):
        in_threads(
            lambda slab: _sweep(lattice, image, energy, tissues, strides, slabs[slab], slabs[slab + 1]),
            range(first, len(slabs) - 1, 2),
        )


@inner(error_model="numpy")
def _quality(six_volumes: float, squares: float) -> float:
    """Return a cell's quality from six times its volume and the sum of its squared edges."""
    return np.sqrt(432.0) * six_volumes / (squares * np.sqrt(squares))


@inner()
def _squares(a: Vector, b: Vector, c: Vector) -> float:
    """Sum the squared edges of the cell with these three edges from one corner."""
    total = plus(plus(a, 1.0, b), 1.0, c)
    return 4 * (dot(a, a) + dot(b, b) + dot(c, c)) - dot(total, total)


@inner()
def _plus_outer(matrix: Matrix, factor: float, v: Vector) -> Matrix:
    return (
        plus(matrix[0], factor * v[0], v),
        plus(matrix[1], factor * v[1], v),
        plus(matrix[2], factor * v[2], v),
    )


@inner()
def _get(star: Floats, at: int) -> Vector:
    return star[at], star[at + _RUN], star[at + 2 * _RUN]


@inner()
def _put(star: Floats, at: int, vector: Vector) -> None:
    star[at], star[at + _RUN], star[at + 2 * _RUN] = vector


@compiled(error_model="numpy")
def _sweep(
    lattice: Lattice, image: Image, energy: Energy, tissues: Ints, strides: Floats, first: int, last: int
) -> None:
    points, cells, neighbours, starts, corners, edges, _ = lattice
    favour, tensions, priorities, stiffness, least_quality = energy
    star = np.ones(_STAR)
    for node in range(first, last):
        begin, count = starts[node], starts[node + 1] - starts[node]
        lowest, highest = 1 << 16, 0
        for entry in range(begin, begin + count):
            tissue = tissues[corners[entry] // 4]
            lowest, highest = min(lowest, tissue), max(highest, tissue)
        if highest == 0:
            continue
        here, edge, stride = row(points, node), float(edges[node]), strides[edges[node]]
        for place in range(count):
            cell, own = np.uint64(corners[begin + place] // 4), corners[begin + place] % 4
            _put(star, _A + place, minus(row(points, cells[cell, OPPOSITE[own, 0]]), here))
            _put(star, _B + place, minus(row(points, cells[cell, OPPOSITE[own, 1]]), here))
            _put(star, _C + place, minus(row(points, cells[cell, OPPOSITE[own, 2]]), here))
            star[_LEAST + place] = least_quality[tissues[cell]]
            star[_STIFF + place] = stiffness[tissues[cell]] * edge * edge * edge
        _weigh_cells(star, count)

        force, hessian, diagonal = _ZERO, (_ZERO, _ZERO, _ZERO), 0.0
        for place in range(count):
            growth = _get(star, _GROWTH + place)
            force = plus(force, star[_FORCE + place], growth)
            hessian = _plus_outer(hessian, star[_CURVE + place], growth)
            diagonal += star[_DIAGONAL + place]

            cell, own = np.uint64(corners[begin + place] // 4), corners[begin + place] % 4
            tissue = tissues[cell]
            if tissue == lowest:  # each side is seen from its higher tissue
                continue
            a, b, c = _get(star, _A + place), _get(star, _B + place), _get(star, _C + place)
            for turn in range(3):
                a, b, c = b, c, a
                beyond = tissues[neighbours[cell, OPPOSITE[own, turn]]]
                if beyond >= tissue:
                    continue
                normal = cross(a, b)  # outward, and twice the side's area long
                per_length = 1 / length(normal)
                # ∫ excess·(the node's hat function) over the side, by the quadrature of degree 2.
                inside = favour[tissue] - favour[beyond]
                inside += excess(image, plus(plus(here, 1 / 6, a), 1 / 6, b), tissue, beyond) * (2 / 3)
                inside += excess(image, plus(plus(here, 2 / 3, a), 1 / 6, b), tissue, beyond) * (1 / 6)
                inside += excess(image, plus(plus(here, 1 / 6, a), 2 / 3, b), tissue, beyond) * (1 / 6)
                priority = priorities[tissue, beyond]
                force = plus(force, priority * inside / 6, normal)
                hessian = _plus_outer(hessian, priority * per_length / (6 * stride), normal)
                rim, tension = minus(b, a), priority * tensions[tissue, beyond] * per_length / 2
                force = plus(force, -tension, cross(normal, rim))
                diagonal += tension * dot(rim, rim)

        x, y, z = hessian
        hessian = (x[0] + diagonal, x[1], x[2]), (y[0], y[1] + diagonal, y[2]), (z[0], z[1], z[2] + diagonal)
        step = solve(hessian, force)
        for _ in range(7):
            if _keeps_quality(star, count, step):
                points[node, 0], points[node, 1], points[node, 2] = plus(here, 1.0, step)
                break
            step = plus(_ZERO, 0.5, step)


@inner(error_model="numpy")
def _weigh_cells(star: Floats, count: int) -> None:
    """Work out the stiffness's terms. The loop has no branch, and fills whole vector registers."""
    for place in range(min((count + _LANES - 1) // _LANES * _LANES, _RUN)):
        a, b, c = _get(star, _A + place), _get(star, _B + place), _get(star, _C + place)
        base, pull = cross(minus(b, a), minus(c, a)), plus(plus(plus(_ZERO, -2.0, a), -2.0, b), -2.0, c)
        volume, squares = -dot(base, a), _squares(a, b, c)
        quality, per_squares = _quality(volume, squares), 1 / squares
        nearness = 1 / (quality - _BARRIER * star[_LEAST + place])
        weight = star[_STIFF + place] * quality * nearness * nearness
        _put(star, _BASE + place, base)
        _put(star, _PULL + place, pull)
        _put(star, _GROWTH + place, plus(plus(_ZERO, 1 / volume, base), -1.5 * per_squares, pull))
        star[_VOLUME + place], star[_SQUARES + place], star[_FORCE + place] = volume, squares, weight
        star[_CURVE + place], star[_DIAGONAL + place] = (
            2 * weight * quality * nearness,
            9 * weight * per_squares,
        )


@inner(error_model="numpy")
def _keeps_quality(star: Floats, count: int, step: Vector) -> bool:
    kept = 0
    for place in range(count):
        volume = star[_VOLUME + place] + dot(_get(star, _BASE + place), step)
        squares = star[_SQUARES + place] + dot(_get(star, _PULL + place), step)
        kept += _quality(volume, squares + 3 * dot(step, step)) >= star[_LEAST + place]
    return kept == count

"""Find the cells that hold points. A point outside the cells is never snapped in."""

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.core.kernels import compiled, inner
from eegmeg_fenicsx.head.model import HeadModel

ELSEWHERE, OUTSIDE = -1, -2
_NONE = np.iinfo(np.int64).max


def locate(head: HeadModel, points: Floats, cells: Ints | None = None) -> Ints:
    """Return, for points that all ranks pass, the local cell that holds each, ELSEWHERE or OUTSIDE.

    Only `cells` are searched, if given. Of several holders, the first of the original mesh wins.
    """
    cells = np.arange(len(head.cells)) if cells is None else cells.astype(np.int64)
    # Points go into boxes and cells look them up: one pass, with no tree over millions of cells.
    low, extent = points.min(axis=0), np.ptp(points, axis=0)
    width = max(extent.max() / np.cbrt(8 * len(points)), 1e-9)
    shape = (extent / width).astype(np.int64) + 1
    boxes = np.ravel_multi_index(tuple(((points - low) / width).astype(np.int64).T), tuple(shape))
    order = np.argsort(boxes)
    starts = np.searchsorted(boxes[order], np.arange(shape.prod() + 1))
    found, numbers = np.full(len(points), ELSEWHERE), np.full(len(points), _NONE)
    mesh = (np.array(head.points), np.array(head.cells), np.array(head.cell_numbers))
    _search(*mesh, cells, points, order, starts, low, width, shape, found, numbers)
    first = numbers.copy()
    head.comm.Allreduce(MPI.IN_PLACE, first, op=MPI.MIN)
    return np.where(first == _NONE, OUTSIDE, np.where(first == numbers, found, ELSEWHERE))


@compiled()
def _search(
    x: Floats,
    vertices: Ints,
    cell_numbers: Ints,
    cells: Ints,
    points: Floats,
    order: Ints,
    starts: Ints,
    low: Floats,
    width: float,
    shape: Ints,
    found: Ints,
    numbers: Ints,
) -> None:
    begin, end = np.empty(3, np.int64), np.empty(3, np.int64)
    for cell in cells:
        a, b, c, d = vertices[cell, 0], vertices[cell, 1], vertices[cell, 2], vertices[cell, 3]
        for k in range(3):
            lowest, highest = min(x[a, k], x[b, k], x[c, k], x[d, k]), max(x[a, k], x[b, k], x[c, k], x[d, k])
            begin[k] = max(0, int(np.floor((lowest - low[k] - 1e-12) / width)))
            end[k] = min(shape[k], int(np.floor((highest - low[k] + 1e-12) / width)) + 1)
        if begin[2] >= end[2]:
            continue
        for i in range(begin[0], end[0]):
            for j in range(begin[1], end[1]):
                row = (i * shape[1] + j) * shape[2]
                for entry in range(starts[row + begin[2]], starts[row + end[2]]):
                    point = order[entry]
                    if cell_numbers[cell] < numbers[point] and _holds(x[a], x[b], x[c], x[d], points[point]):
                        found[point], numbers[point] = cell, cell_numbers[cell]


@inner()
def _holds(a: Floats, b: Floats, c: Floats, d: Floats, p: Floats) -> bool:
    whole = _volume(a, b, c, d)
    slack = -1e-10 * whole * whole
    return (
        _volume(p, b, c, d) * whole > slack
        and _volume(a, p, c, d) * whole > slack
        and _volume(a, b, p, d) * whole > slack
        and _volume(a, b, c, p) * whole > slack
    )


@inner()
def _volume(a: Floats, b: Floats, c: Floats, d: Floats) -> float:
    total = 0.0
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        total += (b[i] - a[i]) * ((c[j] - a[j]) * (d[k] - a[k]) - (c[k] - a[k]) * (d[j] - a[j]))
    return total

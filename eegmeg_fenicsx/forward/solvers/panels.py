"""Distributed sparse matrices applied to panels: (rows, 16) arrays that hold 16 vectors side by side.

One pass over the matrix then serves 16 sensors, and each entry costs one vector instruction.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.sparse import csr_array

from eegmeg_fenicsx.core import lanes
from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.core.kernels import compiled
from eegmeg_fenicsx.core.parallel import Comm, exchange, wait_politely
from eegmeg_fenicsx.forward.assembly import to_rows

WIDTH = 16
_AHEAD = 128  # entries; the processor cannot foresee which rows of a panel they need
# Parts of a square matrix, as their first and last diagonal.
WHOLE, BELOW_DIAGONAL, FROM_DIAGONAL = (-(2**31), 2**31), (-(2**31), -1), (0, 2**31)
type Panel = NDArray[np.floating[Any]]


def zero_panels(count: int, rows: int, dtype: DTypeLike) -> Panel:
    """Return (count, rows, 16) zeros whose rows start on cache lines, so that each is fetched whole."""
    size = count * rows * WIDTH * np.dtype(dtype).itemsize
    space = np.zeros(size + lanes.CACHE_LINE, np.uint8)
    return space[-space.ctypes.data % lanes.CACHE_LINE :][:size].view(dtype).reshape(count, rows, WIDTH)


class LocalRows:
    """A sparse matrix whose columns are rows of a panel on this rank. Nothing here communicates.

    It has the rows in `order`, each times its scale, and of their entries those in `part`.
    """

    def __init__(
        self,
        matrix: csr_array,
        dtype: DTypeLike,
        order: Ints | None = None,
        scales: Panel | float = 1.0,
        part: tuple[int, int] = WHOLE,
    ) -> None:
        order = np.arange(matrix.shape[0]) if order is None else order
        self._order, starts, indices = (
            np.ascontiguousarray(each, np.int32) for each in (order, matrix.indptr, matrix.indices)
        )
        self._starts, self._indices, self._data = _in_pairs(
            self._order, starts, indices, matrix.data, np.full(matrix.shape[0], scales, dtype), *part
        )

    def combine(self, x: Panel, weights: Panel, b: Panel, out: Panel) -> None:
        """Set out[i] = weights[i]·b[i] + (A·x)[i], row after row. With `out is x` this is Gauss–Seidel."""
        _combine(self._order, self._starts, self._indices, self._data, x, weights, b, out)


class GhostRows:
    """The entries of this rank's rows in columns that other ranks own."""

    def __init__(self, comm: Comm, matrix: csr_array, column_starts: Ints, dtype: DTypeLike) -> None:
        self._comm = comm
        ghosts, compact = np.unique(matrix.indices, return_inverse=True)
        holders = np.searchsorted(column_starts, ghosts, side="right") - 1
        wanted, askers = exchange(comm, holders, ghosts, np.full(len(ghosts), comm.rank))
        self._wanted = wanted - column_starts[comm.rank]
        self._sent, self._received = (WIDTH * np.bincount(r, minlength=comm.size) for r in (askers, holders))
        self._values = np.zeros((len(ghosts), WIDTH), dtype)
        self._ones = np.ones(matrix.shape[0], dtype)
        rows = csr_array((matrix.data, compact, matrix.indptr), (matrix.shape[0], len(ghosts)))
        self._border = np.flatnonzero(np.diff(matrix.indptr))
        self._rows = LocalRows(rows, dtype, self._border)

    @contextmanager
    def adding_product(self, x: Panel, out: Panel) -> Iterator[None]:
        """Add the product to `out` after the block, during which the other ranks' rows of `x` travel."""
        if self._comm.size == 1:
            yield
            return
        wanted = x.take(self._wanted, axis=0)
        request = self._comm.Ialltoallv((wanted, self._sent), (self._values, self._received))
        yield
        wait_politely(request)
        self._rows.combine(self._values, self._ones, out, out)

    @contextmanager
    def product_lent_to(self, x: Panel, b: Panel) -> Iterator[None]:
        """Add the product to `b` for the length of the block."""
        with self.adding_product(x, b):
            border = b.take(self._border, axis=0)
        yield
        row = np.dtype((np.void, WIDTH * b.itemsize))  # NumPy moves single items several times faster
        b.view(row).put(self._border, border.view(row))


def split_columns(comm: Comm, rows: csr_array, column_starts: Ints) -> tuple[csr_array, csr_array]:
    """Split rows into this rank's own columns, numbered locally, and all others, numbered globally."""
    if comm.size == 1:
        return rows, csr_array(rows.shape)
    start, stop = column_starts[comm.rank : comm.rank + 2]
    mine = (start <= rows.indices) & (rows.indices < stop)
    own = _entries(rows, mine)
    own = csr_array((own.data, own.indices - int(start), own.indptr), (rows.shape[0], stop - start))
    return own, _entries(rows, ~mine)


def _entries(matrix: csr_array, kept: Bools) -> csr_array:
    """Keep some of the stored entries. SciPy's own ways take slow detours."""
    places = np.flatnonzero(kept)
    starts = np.searchsorted(places, matrix.indptr).astype(matrix.indptr.dtype)
    return csr_array((matrix.data.take(places), matrix.indices.take(places), starts), matrix.shape)


class PanelMatrix:
    """A distributed matrix, given by this rank's rows and the first column of each rank."""

    def __init__(self, comm: Comm, rows: csr_array, column_starts: Ints, dtype: DTypeLike) -> None:
        own, others = split_columns(comm, rows, column_starts)
        self._own, self._others = LocalRows(own, dtype), GhostRows(comm, others, column_starts, dtype)
        self._weights = np.zeros(rows.shape[0], dtype), np.ones(rows.shape[0], dtype)

    def multiply(self, x: Panel, out: Panel, *, add: bool = False) -> None:
        with self._others.adding_product(x, out):
            self._own.combine(x, self._weights[add], out, out)


def panel_matrix(matrix: PETSc.Mat, dtype: type = np.float32) -> PanelMatrix:
    return PanelMatrix(matrix.comm.tompi4py(), to_rows(matrix), matrix.getOwnershipRangesColumn(), dtype)


@compiled()
def _in_pairs(
    order: Ints, starts: Ints, indices: Ints, data: Floats, scales: Panel, first: int, last: int
) -> tuple[Ints, Ints, Panel]:
    """Store rows in the order of their use, so that they are read as one stream. Odd ones get a zero."""
    room, count = len(data) + len(order) + _AHEAD, 0
    places = np.zeros(len(order) + 1, np.int32)
    columns, values = np.empty(room, np.int32), np.empty(room, scales.dtype)
    for k in range(len(order)):
        i = order[k]
        for entry in range(starts[i], starts[i + 1]):
            columns[count], values[count] = indices[entry], scales[i] * data[entry]
            count += first <= indices[entry] - i <= last
        if count % 2:
            columns[count], values[count] = columns[count - 1], 0
            count += 1
        places[k + 1] = count
    for entry in range(count, count + _AHEAD):
        columns[entry] = 0
    return places, columns, values


@compiled()
def _combine(
    order: Ints, starts: Ints, indices: Ints, data: Panel, x: Panel, weights: Panel, b: Panel, out: Panel
) -> None:
    for k in range(len(order)):
        i = order[k]
        total = lanes.scaled(weights[i], lanes.load(b, i, 0, WIDTH), None)
        # Two sums, since each addition waits for the one before it.
        other = lanes.scaled(data.dtype.type(0), total, None)
        entry, stop = np.uint64(starts[k]), np.uint64(starts[k + 1])  # unsigned, so never from the end
        while entry < stop:
            second = entry + np.uint64(1)
            lanes.prefetch(x, indices[entry + np.uint64(_AHEAD)], 0, WIDTH)
            lanes.prefetch(x, indices[second + np.uint64(_AHEAD)], 0, WIDTH)
            total = lanes.scaled(data[entry], lanes.load(x, indices[entry], 0, WIDTH), total)
            other = lanes.scaled(data[second], lanes.load(x, indices[second], 0, WIDTH), other)
            entry += np.uint64(2)
        lanes.store(out, i, 0, lanes.scaled(data.dtype.type(1), other, total))

"""Share a small system's work by sensor: split by cells, its ranks would wait at every iteration."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.backend import MPI, PETSc
from eegmeg_fenicsx.core.parallel import collectively, concatenated, even_split
from eegmeg_fenicsx.forward.assembly import from_rows
from eegmeg_fenicsx.forward.solvers.hierarchy import Hierarchy
from eegmeg_fenicsx.forward.solvers.ksp import Solver


class SensorSplit:
    """Each rank solves for some of the right-hand sides, with the solver of a whole copy that it makes."""

    def __init__(self, matrix: PETSc.Mat, make: Callable[[], Solver]) -> None:
        self._comm, self._rows = matrix.comm.tompi4py(), np.diff(matrix.getOwnershipRanges())
        with collectively(self._comm, idle=True):
            self._own = make()
        self.ksp = self._own.ksp
        self.width = self._comm.size * self._comm.allreduce(self._own.width, op=MPI.MIN)
        self._own_rows = np.empty(matrix.local_size[0] * self.width)
        self._own_columns = np.empty(matrix.size[0] * self._own.width)

    def solve(self, rhs: Floats) -> Floats:
        comm, cuts = self._comm, even_split(rhs.shape[1], self._comm.size)
        columns = np.diff(cuts)
        by_column, by_row = len(rhs) * columns, self._rows * columns[comm.rank]
        own_rows, own_columns = self._own_rows.view(rhs.dtype), self._own_columns.view(rhs.dtype)
        mine = own_columns[: by_row.sum()].reshape(self._rows.sum(), columns[comm.rank])
        parts = np.hsplit(rhs, cuts[1:-1])
        pieces = np.split(own_rows[: rhs.size], len(rhs) * cuts[1:-1])
        for part, piece in zip(parts, pieces, strict=True):
            piece.reshape(part.shape)[:] = part
        comm.Alltoallv((own_rows, by_column), (mine, by_row))
        with collectively(comm, idle=True):
            solution = np.ascontiguousarray(self._own.solve(mine), rhs.dtype) if mine.size else mine
        comm.Alltoallv((solution, by_row), (own_rows, by_column))
        for part, piece in zip(parts, pieces, strict=True):
            part[:] = piece.reshape(part.shape)
        return rhs


def whole_hierarchy(shared: Hierarchy) -> Hierarchy:
    """Give each rank a copy of the levels that the ranks have built together."""
    matrices, prolongations = ([*map(whole_matrix, each)] for each in (shared.matrices, shared.prolongations))
    stiff = concatenated(shared.matrices[0].comm.tompi4py(), shared.stiff)
    return Hierarchy(matrices, prolongations, stiff, shared.quadratic)


def whole_matrix(matrix: PETSc.Mat) -> PETSc.Mat:
    starts, columns, values = matrix.getValuesCSR()
    counts, columns, values = (
        concatenated(matrix.comm.tompi4py(), each) for each in (np.diff(starts), columns, values)
    )
    rows = csr_array((values, columns, np.append(0, np.cumsum(counts)).astype(columns.dtype)), matrix.size)
    return from_rows(MPI.COMM_SELF, rows, matrix.size[1])

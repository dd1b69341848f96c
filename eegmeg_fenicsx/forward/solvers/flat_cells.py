"""Exact solves for the unknowns of nearly flat cells, before a multigrid cycle and after it.

Gauss–Seidel barely moves these unknowns, and a few dozen such cells would double the iterations.
"""

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.sparse.linalg import splu

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.core.parallel import Comm, concatenated, summed
from eegmeg_fenicsx.forward.assembly import to_rows
from eegmeg_fenicsx.forward.solvers.panels import Panel


class ExactSolve:
    """Sorted `unknowns` of a symmetric matrix, of which this rank has the `rows` from `start` on.

    With `comm`, all ranks pass the same unknowns, and each solves for all. Without, they and their
    neighbours must be this rank's, and nothing communicates.
    """

    def __init__(self, rows: csr_array, start: int, unknowns: Ints, comm: Comm | None) -> None:
        self._comm, columns = comm, rows[:, unknowns]
        self._share = slice(*np.searchsorted(unknowns, [start, start + rows.shape[0]]))
        self._own, self.touched = unknowns[self._share] - start, np.flatnonzero(np.diff(columns.indptr))
        self._columns, block = columns[self.touched], columns[self._own]
        block = block if comm is None else vstack(comm.allgather(block))
        self._factor = splu(block.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)

    def before(self, b: Panel) -> Floats:
        rhs = b[self._own].astype(np.float64)
        solution = self._factor.solve(rhs if self._comm is None else concatenated(self._comm, rhs))
        b[self.touched] -= self._columns @ solution
        return solution

    def after(self, x: Panel, first: Floats) -> None:
        product = self._columns.T @ x[self.touched]
        second = self._factor.solve(product if self._comm is None else summed(self._comm, product))
        x[self._own] += (first - second)[self._share]


def flat_cell_solves(matrix: PETSc.Mat, stiff: Ints) -> list[ExactSolve]:
    """Return an exact solve of this rank's own, and a shared one for the cells on the cuts between ranks.

    `stiff` has a row of global unknowns for each of this rank's flat cells.
    """
    comm, rows, (start, stop) = matrix.comm.tompi4py(), to_rows(matrix), matrix.getOwnershipRange()
    foreign = np.flatnonzero((rows.indices < start) | (rows.indices >= stop))
    at_cut = start + np.searchsorted(rows.indptr, foreign, side="right") - 1
    inside = ((start <= stiff) & (stiff < stop) & ~np.isin(stiff, at_cut)).all(axis=1)
    parts = (stiff[inside], None), (concatenated(comm, stiff[~inside]), comm)
    return [ExactSolve(rows, start, np.unique(cells), sharers) for cells, sharers in parts if len(cells)]

"""Solve with each rank's unknowns in another order. In DOLFINx's own, sweeps take half as long again."""

import numpy as np
from scipy.sparse import csr_array

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.core.parallel import concatenated
from eegmeg_fenicsx.forward.assembly import from_rows
from eegmeg_fenicsx.forward.solvers.ksp import BlockSolver, Hints, Options


class SortedBlockSolver:
    """A `BlockSolver` for the system whose unknowns are sorted by their boxes."""

    def __init__(self, matrix: PETSc.Mat, hints: Hints, boxes: Ints, options: Options) -> None:
        comm, (start, stop) = matrix.comm.tompi4py(), matrix.getOwnershipRange()
        self._order = np.argsort(boxes, kind="stable")
        self._places = np.argsort(self._order)
        rows = np.ones(stop - start), start + self._places, np.arange(stop - start + 1)
        from_sorted = from_rows(comm, csr_array(rows, (stop - start, matrix.size[1])), stop - start)
        from_linear = None if hints.from_linear is None else from_sorted.transposeMatMult(hints.from_linear)
        stiff = concatenated(comm, (start + self._places).astype(PETSc.IntType))[hints.stiff]
        product = matrix.ptap(from_sorted)
        permuted = product.copy()  # without the intermediate results that PETSc keeps
        product.destroy()
        permuted.setOption(PETSc.Mat.Option.SPD, True)
        self._solver = BlockSolver(permuted, Hints(from_linear, stiff.astype(np.int64)), options)
        self.ksp, self.width = self._solver.ksp, self._solver.width
        for used in (permuted, from_sorted):
            used.destroy()

    def solve(self, rhs: Floats) -> Floats:
        return self._solver.solve(rhs.take(self._order, axis=0)).take(
            self._places, axis=0, out=rhs, mode="clip"
        )

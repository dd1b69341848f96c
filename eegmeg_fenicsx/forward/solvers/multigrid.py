"""A multigrid cycle for 16 right-hand sides at once, on the hierarchy that PETSc's GAMG builds.

The cycle only preconditions, so single precision halves its memory traffic at no loss of accuracy.
"""

import numpy as np

from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.core.parallel import concatenated, wait_politely
from eegmeg_fenicsx.forward.assembly import to_rows
from eegmeg_fenicsx.forward.solvers.flat_cells import flat_cell_solves
from eegmeg_fenicsx.forward.solvers.hierarchy import Hierarchy
from eegmeg_fenicsx.forward.solvers.panels import (
    BELOW_DIAGONAL,
    FROM_DIAGONAL,
    WIDTH,
    GhostRows,
    LocalRows,
    Panel,
    PanelMatrix,
    panel_matrix,
    split_columns,
    zero_panels,
)

type Workspace = list[tuple[Panel, Panel, Panel, Panel]]

_OVERRELAXATION = 1.2
# The inverse roots of a Chebyshev polynomial on 0.15 to 1, where most of a cycle's eigenvalues lie.
_CHEBYSHEV_STEPS = (1 / (0.575 + 0.425 * np.cos(np.pi * (np.arange(4) + 0.5) / 4))).tolist()


class _Level:
    """Gauss–Seidel sweeps forward before the coarse correction, and as many backward for symmetry."""

    def __init__(self, matrix: PETSc.Mat, prolongation: PETSc.Mat, sweeps: int) -> None:
        self._sweeps = sweeps
        comm, starts = matrix.comm.tompi4py(), matrix.getOwnershipRanges()
        own, others = split_columns(comm, to_rows(matrix), starts)
        # Ranks sweep side by side; the larger diagonal (ℓ1 Gauss–Seidel) keeps that convergent.
        diagonal = own.diagonal() / _OVERRELAXATION + abs(others).sum(axis=1) / 2
        self._inverse, self._zeros = (1 / diagonal).astype(np.float32), np.zeros(len(diagonal), np.float32)
        own.setdiag(own.diagonal() - diagonal)  # the sweeps subtract what is left of the matrix
        self._forward = LocalRows(own, np.float32, scales=-self._inverse, part=BELOW_DIAGONAL)
        self._unswept = LocalRows(own, np.float32, scales=-1.0, part=FROM_DIAGONAL)
        self._backward = LocalRows(own, np.float32, np.arange(len(diagonal))[::-1], -self._inverse)
        self._others = GhostRows(comm, -others, starts, np.float32)
        restriction = PETSc.Mat()
        prolongation.transpose(restriction)
        self._restrict, self._prolong = panel_matrix(restriction), panel_matrix(prolongation)
        restriction.destroy()

    def descend(self, b: Panel, x: Panel, residual: Panel, spare: Panel, coarse_b: Panel) -> None:
        self._sweep_from_zero(b, x, residual)
        for _ in range(self._sweeps - 1):
            self._sweep_from_zero(residual, spare, residual)
            x += spare
        self._restrict.multiply(residual, coarse_b)

    def ascend(self, b: Panel, x: Panel, coarse_x: Panel) -> None:
        self._prolong.multiply(coarse_x, x, add=True)
        for _ in range(self._sweeps):
            with self._others.product_lent_to(x, b):
                self._backward.combine(x, self._inverse, b, x)

    def _sweep_from_zero(self, b: Panel, x: Panel, residual: Panel) -> None:
        self._forward.combine(x, self._inverse, b, x)
        with self._others.adding_product(x, residual):
            self._unswept.combine(x, self._zeros, residual, residual)


class VCycle:
    """One V-cycle over a hierarchy. The unknowns of nearly flat cells are solved for exactly.

    Below P2, the level of P1 gets several cycles. It has a fourteenth of the entries, and holds the
    smooth errors, which are those that lead fields feel.

    A second of the `sweeps` saves a third of CG's iterations. That pays where they are in double precision.
    """

    def __init__(self, hierarchy: Hierarchy, sweeps: int = 2) -> None:
        matrices, prolongations, stiff, quadratic = hierarchy
        self._exact_solves = flat_cell_solves(matrices[0], stiff)
        self._comm = matrices[0].comm.tompi4py()
        self._sizes = [matrix.local_size[0] for matrix in matrices]
        self._levels = [_Level(*pair, sweeps) for pair in zip(matrices[:-1], prolongations, strict=True)]
        self._linear = panel_matrix(matrices[1]) if quadratic else None
        coarsest = concatenated(self._comm, to_rows(matrices[-1]).toarray())
        inverse = np.linalg.pinv(coarsest, rtol=1e-14, hermitian=True)
        self._coarsest_inverse = inverse[slice(*matrices[-1].getOwnershipRange())]
        self._coarsest_shares = WIDTH * np.diff(matrices[-1].getOwnershipRanges())

    def workspace(self) -> Workspace:
        """Return a right-hand side, a solution and two more panels by level. Each thread needs its own."""
        return [(b, x, r, s) for b, x, r, s in (zero_panels(4, size, np.float32) for size in self._sizes)]

    def apply(self, rhs: Panel, out: Panel, work: Workspace) -> None:
        work[0][0][:] = rhs
        self.apply_within(work)
        out[:] = work[0][1]

    def apply_within(self, work: Workspace) -> None:
        """Take the first panel of `work`, which stays as it is, to the second."""
        b, x = work[0][:2]
        steps = [(exact, b[exact.touched], exact.before(b)) for exact in self._exact_solves]
        self._cycle(0, work)
        for exact, rows, first in reversed(steps):
            exact.after(x, first)
            b[exact.touched] = rows

    def _cycle(self, level: int, work: Workspace) -> None:
        b, x, residual, spare = work[level]
        if level == len(self._levels):
            x[:] = self._coarsest_inverse @ self._whole_coarsest(b)
            return
        self._levels[level].descend(b, x, residual, spare, work[level + 1][0])
        if level == 0 and self._linear is not None:
            self._repeat_cycle(self._linear, work)
        else:
            self._cycle(level + 1, work)
        self._levels[level].ascend(b, x, work[level + 1][1])

    def _whole_coarsest(self, b: Panel) -> Panel:
        if self._comm.size == 1:
            return b
        whole = np.empty((self._coarsest_inverse.shape[1], WIDTH), b.dtype)
        wait_politely(self._comm.Iallgatherv(b, (whole, self._coarsest_shares)))
        return whole

    def _repeat_cycle(self, linear: PanelMatrix, work: Workspace) -> None:
        """Solve on the second level by Richardson's iteration. Fixed steps keep that linear and symmetric."""
        residual, correction = work[1][:2]
        total = np.zeros_like(correction)
        for step in _CHEBYSHEV_STEPS:
            self._cycle(1, work)
            correction *= -step
            linear.multiply(correction, residual, add=True)
            total -= correction
        correction[:] = total

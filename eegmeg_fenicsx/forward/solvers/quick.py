"""Conjugate gradients in single precision, which is enough for a lead field's tolerance.

A thread runs all of it for a panel. PETSc's CG moves twice the bytes, and updates its vectors on one core.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.core.kernels import compiled
from eegmeg_fenicsx.core.parallel import Comm, summed
from eegmeg_fenicsx.core.threads import in_threads
from eegmeg_fenicsx.forward.solvers.hierarchy import Hierarchy
from eegmeg_fenicsx.forward.solvers.ksp import Solver, panels_at_once
from eegmeg_fenicsx.forward.solvers.multigrid import VCycle, Workspace
from eegmeg_fenicsx.forward.solvers.panels import WIDTH, Panel, PanelMatrix, panel_matrix, zero_panels

_MOST_ITERATIONS = 60
_RUN = 4096  # products that are summed in single precision


class QuickSolver:
    """Gives each thread a panel. Its `ksp` only holds the tolerance.

    Where rounding keeps it from converging, the solver that `fallback` makes takes over.
    """

    def __init__(self, hierarchy: Hierarchy, tolerance: float, fallback: Callable[[], Solver]) -> None:
        comm = hierarchy.matrices[0].comm.tompi4py()
        matrix, cycle = (
            panel_matrix(hierarchy.matrices[0]),
            VCycle(hierarchy, 2 if hierarchy.quadratic else 1),
        )
        self._panels = [_PanelCG(comm, matrix, cycle, cycle.workspace()) for _ in range(panels_at_once(comm))]
        self._blas = ThreadpoolController().select(user_api="blas")
        self._fallback = cache(fallback)
        self.width, self.ksp = WIDTH * len(self._panels), PETSc.KSP().create(comm)
        self.ksp.setType("cg")
        self.ksp.rtol = tolerance

    def solve(self, rhs: Floats) -> Floats:
        parts, tolerance = [rhs[:, at : at + WIDTH] for at in range(0, rhs.shape[1], WIDTH)], self.ksp.rtol
        # After each small product, idle BLAS threads would spin on the cores that the panels need.
        with self._blas.limit(limits=1):
            solved = in_threads(lambda i: self._panels[i].solve(parts[i], tolerance), range(len(parts)))
        for part in (part for part, done in zip(parts, solved, strict=True) if not done):
            self._fallback().ksp.rtol = tolerance
            part[:] = self._fallback().solve(part)
        return rhs


class _PanelCG:
    """Solves for up to 16 columns as for one vector, to a tolerance in the preconditioner's norm."""

    def __init__(self, comm: Comm, matrix: PanelMatrix, cycle: VCycle, work: Workspace) -> None:
        self._comm, self._matrix, self._cycle, self._work = comm, matrix, cycle, work
        self._x, self._direction = zero_panels(2, len(work[0][0]), np.float32)

    def solve(self, columns: Floats, tolerance: float) -> bool:
        """Replace right-hand sides of unit norm by their solutions. If it cannot, they stay as they are."""
        x, direction, (residual, correction, product, _) = self._x, self._direction, self._work[0]
        count = columns.shape[1]
        residual[:, :count], residual[:, count:], x[:], direction[:] = columns, 0, 0, 0
        first, last, length = 0.0, 0.0, np.float32(0)
        for _ in range(_MOST_ITERATIONS):
            self._cycle.apply_within(self._work)
            square = self._dot(residual, correction)
            first = first or square
            if 0 <= square <= tolerance**2 * first:
                _add(x.ravel(), length, direction.ravel())
                np.add(x[:, :count], correction[:, :count], out=columns)  # as `BlockSolver` does
                return True
            turn = np.float32(square / last if last else 0)
            _step_and_turn(x.ravel(), length, direction.ravel(), turn, correction.ravel())
            self._matrix.multiply(direction, product)
            curvature, last = self._dot(direction, product), square
            if not (square > 0 and curvature > 0):
                break
            length = np.float32(square / curvature)
            _add(residual.ravel(), -length, product.ravel())
        return False

    def _dot(self, a: Panel, b: Panel) -> float:
        local = _dot(a.ravel(), b.ravel())
        return local if self._comm.size == 1 else float(summed(self._comm, np.array([local]))[0])


@compiled(fastmath={"reassoc", "contract"})
def _dot(a: Panel, b: Panel) -> float:
    total = 0.0
    for start in range(0, len(a), _RUN):
        run, first, second = np.float32(0), a[start : start + _RUN], b[start : start + _RUN]
        for i in range(len(first)):
            run += first[i] * second[i]
        total += np.float64(run)
    return total


@compiled()
def _step_and_turn(
    x: Panel, length: np.float32, direction: Panel, turn: np.float32, correction: Panel
) -> None:
    """The last step is taken only now, since the direction must be read anyway."""
    for i in range(len(direction)):
        x[i] += length * direction[i]
        direction[i] = correction[i] + turn * direction[i]


@compiled()
def _add(total: Panel, factor: np.float32, values: Panel) -> None:
    for i in range(len(total)):
        total[i] += factor * values[i]

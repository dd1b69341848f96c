"""KSP solvers for many right-hand sides. A solve that did not converge is an error."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from threadpoolctl import ThreadpoolController

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.core.parallel import Comm, create_vec, dense
from eegmeg_fenicsx.core.runtime import threads_per_rank
from eegmeg_fenicsx.core.threads import in_threads
from eegmeg_fenicsx.forward.solvers.hierarchy import Hierarchy
from eegmeg_fenicsx.forward.solvers.multigrid import VCycle
from eegmeg_fenicsx.forward.solvers.options import Options, options_for
from eegmeg_fenicsx.forward.solvers.panels import WIDTH, Panel, panel_matrix, zero_panels

ITERATIVE = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_max_it": 1000}
DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


class Solver(Protocol):
    ksp: PETSc.KSP
    width: int  # right-hand sides to pass at once

    def solve(self, rhs: Floats) -> Floats:
        """Solve for each column of (this rank's unknowns, columns). May overwrite `rhs`."""


class PlainSolver:
    """Any KSP that PETSc's options describe."""

    width = 64

    def __init__(self, matrix: PETSc.Mat, options: Options, preconditioner: object = None) -> None:
        self._matrix, self._comm = matrix, matrix.comm.tompi4py()
        self.ksp = PETSc.KSP().create(self._comm)
        self.ksp.setOperators(matrix)
        if preconditioner is not None:
            self.ksp.pc.setType("python")
            self.ksp.pc.setPythonContext(preconditioner)
        with options_for(self.ksp, options):
            self.ksp.setFromOptions()
            self.ksp.setUp()
            self.ksp.pc.setUpOnBlocks()
        if self._comm.allreduce(self.ksp.pc.getFailedReason() != 0):
            raise _failure("the factorization failed")

    def solve(self, rhs: Floats) -> Floats:
        if self.ksp.getType() != "preonly":
            # KSP.matSolve would report on the last column alone.
            x, b = self._matrix.createVecs()
            for column in rhs.T:
                b.array[:], x.array[:] = column, 0
                _iterate(self.ksp, b, x)
                column[:] = x.array_r
            return rhs
        solution = np.zeros(rhs.shape, order="F")
        b, x = dense(self._comm, rhs), dense(self._comm, solution)
        self.ksp.matSolve(b, x)
        b.destroy()
        x.destroy()
        self._check_residual(rhs.sum(axis=1), solution.sum(axis=1), rhs)
        return solution

    def _check_residual(self, rhs: Floats, solution: Floats, columns: Floats) -> None:
        x, residual = create_vec(self._comm, solution), create_vec(self._comm, -rhs)
        self._matrix.multAdd(x, residual, residual)
        if not residual.norm() <= 1e-5 * np.sqrt(self._comm.allreduce(np.vdot(columns, columns))):
            raise _failure("its residual is large")


class BlockSolver:
    """PETSc's CG on the system repeated for each right-hand side, preconditioned by `VCycle`."""

    def __init__(self, hierarchy: Hierarchy, options: Options) -> None:
        matrix = hierarchy.matrices[0]
        self._comm = matrix.comm.tompi4py()
        panels = panels_at_once(self._comm)
        self.width, self._shape = panels * WIDTH, (panels, matrix.local_size[0], WIDTH)
        self._blas = ThreadpoolController().select(user_api="blas")
        system = panel_matrix(matrix, np.float64)
        cycle = VCycle(hierarchy)
        work = [cycle.workspace() for _ in range(panels)]
        size = (int(np.prod(self._shape)), None)
        product = _ByPanel(self._shape, lambda _, x, y: system.multiply(x, y))
        operator = PETSc.Mat().createPython((size, size), product, comm=self._comm)
        operator.setUp()
        self._x, self._b = operator.createVecs()  # kept, as fresh memory costs more than a copy
        self.ksp = PETSc.KSP().create(self._comm)
        self.ksp.setOperators(operator)
        self.ksp.pc.setType("python")
        self._cycle = _ByPanel(self._shape, lambda i, x, y: cycle.apply(x, y, work[i]))
        self.ksp.pc.setPythonContext(self._cycle)
        with options_for(self.ksp, _krylov_options(options)):
            self.ksp.setFromOptions()
            self.ksp.setUp()

    def solve(self, rhs: Floats) -> Floats:
        parts = [rhs[:, start : start + WIDTH] for start in range(0, self.width, WIDTH)]
        loads = self._b.array_w.reshape(self._shape)

        def copy_in(i: int) -> None:
            loads[i, :, : parts[i].shape[1]], loads[i, :, parts[i].shape[1] :] = parts[i], 0

        in_threads(copy_in, range(len(parts)))
        # After each small product, idle BLAS threads would spin on the cores that the panels need.
        with self._blas.limit(limits=1):
            _iterate(self.ksp, self._b, self._x)
        # To take the last residual's natural norm, CG has passed it through the cycle. That correction
        # removes the smooth error, which lead fields feel, as well as one more iteration would.
        corrected = self.ksp.getNormType() == PETSc.KSP.NormType.NATURAL
        x = self._x.array_r.reshape(self._shape)
        last = self._cycle.last_result.array_r.reshape(self._shape) if corrected else None

        def copy_out(i: int) -> None:
            used = np.s_[i, :, : parts[i].shape[1]]
            np.add(x[used], 0 if last is None else last[used], out=parts[i])

        in_threads(copy_out, range(len(parts)))
        return rhs


def panels_at_once(comm: Comm) -> int:
    """Each thread takes a panel. Ranks communicate within a cycle, which threads must not."""
    return min(threads_per_rank(), 4) if comm.size == 1 else 1


def single_solver(hierarchy: Hierarchy, options: Options) -> PlainSolver:
    """Return the method of `BlockSolver` for one right-hand side, as a KSP on the matrix itself."""
    matrix, cycle = hierarchy.matrices[0], VCycle(hierarchy)
    return PlainSolver(matrix, _krylov_options(options), _FirstOfPanel(cycle, matrix.local_size[0]))


def _krylov_options(options: Options) -> Options:
    given = {name: value for name, value in options.items() if name.startswith("ksp_")}
    return {**ITERATIVE, "ksp_norm_type": "natural", **given}


class _FirstOfPanel:
    """A PETSc shell preconditioner that passes a Vec through the cycle, in an otherwise empty panel."""

    def __init__(self, cycle: VCycle, rows: int) -> None:
        self._cycle, self._work = cycle, cycle.workspace()
        self._given, self._result = zero_panels(2, rows, np.float64)

    def apply(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        size = x.norm() or 1.0  # a user's units may lie outside the range of single precision
        self._given[:, 0] = x.array_r / size
        self._cycle.apply(self._given, self._result, self._work)
        y.array_w[:] = size * self._result[:, 0]


class _ByPanel:
    """A PETSc shell matrix or preconditioner that treats each panel of a Vec alike."""

    def __init__(self, shape: tuple[int, int, int], action: Callable[[int, Panel, Panel], None]) -> None:
        self._shape, self._action = shape, action

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.last_result = y
        given, result = x.array_r.reshape(self._shape), y.array_w.reshape(self._shape)
        in_threads(lambda i: self._action(i, given[i], result[i]), range(len(given)))

    apply = mult


def _iterate(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
    ksp.solve(b, x)
    if (reason := ksp.getConvergedReason()) <= 0:
        name = next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
        raise _failure(f"{name} after {ksp.getIterationNumber()} iterations")


def _failure(cause: str) -> RuntimeError:
    return RuntimeError(
        f"The forward solve did not converge: {cause}. Check the mesh for flat cells and disconnected "
        "parts, or pass other petsc_options, such as {'pc_type': 'cholesky'}."
    )

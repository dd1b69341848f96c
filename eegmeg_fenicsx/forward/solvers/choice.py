"""Pick the solver, and how the ranks share its work, from the problem's size and the memory at hand."""

from collections.abc import Callable
from functools import partial

import numpy as np

from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.core.memory import free_bytes_over
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.forward.solvers.hierarchy import Hierarchy, Hints, coarsen
from eegmeg_fenicsx.forward.solvers.ksp import (
    DIRECT,
    ITERATIVE,
    BlockSolver,
    PlainSolver,
    Solver,
    single_solver,
)
from eegmeg_fenicsx.forward.solvers.options import Options
from eegmeg_fenicsx.forward.solvers.panels import WIDTH
from eegmeg_fenicsx.forward.solvers.quick import QuickSolver
from eegmeg_fenicsx.forward.solvers.sensor_split import SensorSplit, whole_hierarchy, whole_matrix

_DIRECT_UNKNOWNS = 40_000
_BYTES_PER_FACTOR_ENTRY, _FACTOR_ENTRIES = 12, 10  # there are about 10·N^(4/3) entries
# Of a matrix that each rank may hold whole: on any number of ranks, or in all copies together.
_COPIED_ENTRIES, _ENTRIES_OF_ALL_COPIES = 1_500_000, 6_000_000
_BYTES_PER_COPIED_ENTRY = 150
# By degree, what moves a lead field by under a tenth of the elements' own error: see docs/performance.md.
_SENSOR_TOLERANCE = {1: 2e-4, 2: 1e-3}
_CHEAP_UNKNOWNS = 40_000  # solved to full accuracy all the same, so that any number of ranks agree


def choose_solver(matrix: PETSc.Mat, hints: Callable[[], Hints], options: Options, sensors: int) -> Solver:
    """Choose for that many right-hand sides, unless `options` names a `ksp_type` or `pc_type`."""
    comm, unknowns = matrix.comm.tompi4py(), matrix.size[0]
    options = {name.lstrip("-"): value for name, value in options.items()}
    has_mumps, work = PETSc.Sys.hasExternalPackage("mumps"), f"Solving for {unknowns:,} unknowns"
    if "ksp_type" in options or "pc_type" in options:
        log.info("%s with the given PETSc options.", work)
        return PlainSolver(matrix, {**_defaults_for(options, has_mumps), **options})

    room, entries = free_bytes_over(comm) / 2, matrix.getInfo()["nz_used"]
    most = max(_COPIED_ENTRIES, _ENTRIES_OF_ALL_COPIES / comm.size)
    copied = 1 < comm.size <= sensors // WIDTH and entries <= most
    copied = copied and comm.size * entries * _BYTES_PER_COPIED_ENTRY < room
    factor = (comm.size if copied else 1) * _BYTES_PER_FACTOR_ENTRY * _FACTOR_ENTRIES * unknowns ** (4 / 3)
    # Copies each repeat the factorization, and one shared MUMPS solves no faster on more ranks.
    direct = has_mumps and factor < room and unknowns * comm.size ** (1 if copied else 2) <= _DIRECT_UNKNOWNS
    method = "Cholesky factorization (MUMPS)" if direct else "CG with multigrid (GAMG), on blocks of sensors"
    log.info("%s by %s.%s", work, method, " Each rank takes a share of the sensors." if copied else "")

    if direct:
        return _factored(matrix, {**DIRECT, **options}, copied)
    hierarchy = coarsen(matrix, hints(), options)
    if sensors == 1:
        return single_solver(hierarchy, options)
    make = _for_large_system if unknowns > _CHEAP_UNKNOWNS else BlockSolver
    if copied:
        return SensorSplit(matrix, partial(make, whole_hierarchy(hierarchy), options))
    return make(hierarchy, options)


def precision_of_loads(unknowns: int, options: Options) -> type[np.floating]:
    """Return single precision if the solver for many sensors will round their right-hand sides to it."""
    is_ours = not any(name.lstrip("-").startswith(("ksp_", "pc_type")) for name in options)
    return np.float32 if is_ours and unknowns > _CHEAP_UNKNOWNS else np.float64


def _for_large_system(hierarchy: Hierarchy, options: Options) -> Solver:
    tolerance = _SENSOR_TOLERANCE[2 if hierarchy.quadratic else 1]
    in_petsc = partial(BlockSolver, hierarchy, {"ksp_rtol": tolerance, **options})
    if any(name.startswith("ksp_") for name in options):
        return in_petsc()
    return QuickSolver(hierarchy, tolerance, in_petsc)


def _factored(matrix: PETSc.Mat, options: Options, copied: bool) -> Solver:
    if not copied:
        return PlainSolver(matrix, options)
    whole = whole_matrix(matrix)
    whole.setOption(PETSc.Mat.Option.SPD, True)
    return SensorSplit(matrix, partial(PlainSolver, whole, options))


def _defaults_for(options: Options, has_mumps: bool) -> Options:
    preconditioner = options.get("pc_type", "cholesky" if options.get("ksp_type") == "preonly" else "gamg")
    if preconditioner in ("lu", "cholesky"):
        return DIRECT if has_mumps else {"ksp_type": "preonly"}
    return {**ITERATIVE, "pc_type": "gamg"}

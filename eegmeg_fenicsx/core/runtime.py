"""Set the process up for MPI before any compiled library loads, and share the cores among its ranks."""

import importlib
import os
import sys
from collections import Counter
from functools import cache

from eegmeg_fenicsx.core import cgroups, compat

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")

# The cores that each other rank on this machine may use. MPI is asked, since what launchers put in
# the environment is often missing, and often inherited by serial programs.
_neighbours: list[set[int]] = []
_THREADS_CHOSEN = "OMP_NUM_THREADS" in os.environ  # by the user, since `prepare` has not yet set it
_BLAS_CHOSEN = any(name in os.environ for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"))


def prepare() -> None:
    """Do all that is collective about starting, so that later calls may use any communicator."""
    compat.spare_the_home()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return  # the first call that needs MPI reports this, with the remedy
    parallel = MPI.Is_initialized() and MPI.COMM_WORLD.size > 1
    if parallel:
        machine = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED)
        _neighbours[:] = machine.allgather(_allowed_cores())
        del _neighbours[machine.rank]
        machine.Free()
        if MPI.COMM_WORLD.rank == 0 and ranks_on_node() < MPI.COMM_WORLD.size:
            compat.doubt_the_network(MPI.Get_library_version())
    if _neighbours or _share_of_cores() < len(_allowed_cores()):
        _limit_threads(threads_per_rank())
    compat.load_h5py()
    if parallel:
        importlib.import_module("eegmeg_fenicsx.core.backend")  # PETSc starts on all ranks at once


def blas_is_left_to_us() -> bool:
    return not (_THREADS_CHOSEN or _BLAS_CHOSEN)


def ranks_on_node() -> int:
    """Count the ranks on this machine. Not collective."""
    return 1 + len(_neighbours)


def threads_per_rank() -> int:
    """Return this rank's share of the cores, unless OMP_NUM_THREADS sets it. Not collective."""
    chosen = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, int(chosen)) if chosen.isdigit() else _share_of_cores()


def cores_to_borrow() -> set[int]:
    """Return the cores of all ranks on this machine, or none if this rank is to keep to its own share."""
    if _THREADS_CHOSEN or not _neighbours or not hasattr(os, "sched_setaffinity"):
        return set()
    cores = _allowed_cores().union(*_neighbours)
    return cores if len(cores) <= _quota() else set(sorted(cores)[: int(_quota())])


def _share_of_cores() -> int:
    others = Counter(core for cores in _neighbours for core in cores)
    cores = sum(1 / (1 + others[core]) for core in _allowed_cores())
    return max(1, int(min(cores, _quota() / ranks_on_node()) + 1e-6))  # the sum of thirds falls short


_quota = cache(cgroups.cpu_quota)


def _allowed_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _limit_threads(threads: int) -> None:
    chosen_for_blas = "OPENBLAS_NUM_THREADS" in os.environ
    for name in _THREAD_LIMITS:
        # Numba refuses a change of its variable once it has read it.
        if not (name.startswith("NUMBA") and "numba" in sys.modules):
            os.environ.setdefault(name, str(threads))
    if "numpy" in sys.modules and not chosen_for_blas:
        import threadpoolctl

        threadpoolctl.threadpool_limits(threads)

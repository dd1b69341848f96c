"""Refuse work that cannot fit in memory before it starts."""

import math
import resource

import psutil

from eegmeg_fenicsx.core import cgroups
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.core.parallel import Comm
from eegmeg_fenicsx.core.runtime import ranks_on_node

BYTES_PER_DIPOLE = 6000  # to place it, beside its three columns


def free_bytes() -> float:
    """Return the memory that this machine, or this container or job, can still give. Not collective."""
    return min(float(psutil.virtual_memory().available), cgroups.free_bytes())


def free_bytes_over(comm: Comm) -> float:
    """Return the memory at hand for work that is split evenly over the ranks."""
    own = min(free_bytes() / min(ranks_on_node(), comm.size), _below_ulimit())
    return comm.size * comm.allreduce(own, op=MPI.MIN)


def _below_ulimit() -> float:
    """Return what `ulimit -v` and `ulimit -d` leave, which hold for each process by itself."""
    used, free = psutil.Process().memory_info(), math.inf
    for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, getattr(used, "data", 0))):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free = min(free, max(0, limit - taken))
    return free


def require_memory(comm: Comm, needed: float, work: str, remedy: str) -> None:
    """Raise a MemoryError on every rank unless `needed` bytes, split evenly over the ranks, are free."""
    free = free_bytes_over(comm)
    if needed > free:
        raise MemoryError(
            f"{work} needs about {needed / 1e9:,.1f} GB, but {free / 1e9:,.1f} GB are free. {remedy}"
        )

"""The few MPI helpers. Each is collective unless it says otherwise."""

import math
import os
import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.backend import MPI, PETSc
from eegmeg_fenicsx.core.progress import speak_for
from eegmeg_fenicsx.core.threads import while_others_sleep

type Comm = Any


def or_world(comm: Comm | None) -> Comm:
    """Return the communicator given, or COMM_WORLD. Not collective."""
    return MPI.COMM_WORLD if comm is None else comm


def lasting(comm: Comm) -> Comm:
    """Return the same ranks, in a communicator that outlives the mesh or Mat that owns `comm`."""
    for standard in (MPI.COMM_WORLD, MPI.COMM_SELF):
        if comm.Compare(standard) in (MPI.IDENT, MPI.CONGRUENT):
            return standard
    return comm.Dup()


@contextmanager
def collectively(comm: Comm, *, idle: bool = False) -> Iterator[None]:
    """Run a block that does not communicate; an error on any rank is raised on all.

    With `idle`, ranks that finish early sleep, and leave the cores to the others.
    """
    speak_for(comm)
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    speak_for(comm)  # the block may have worked on another
    if idle:
        _wait_idly(comm)
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(_portable(failure) if comm.rank == first else None, root=first)
        raise failure if failure is not None and comm.rank == first else shared


def _portable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root[T](comm: Comm, work: Callable[[], T], others: Callable[[], None] = lambda: None) -> T | None:
    """Call `work` on rank 0, which alone gets the result, and `others` elsewhere. All raise any error."""
    alone = comm.rank == 0 and comm.size == MPI.COMM_WORLD.size
    with collectively(comm, idle=True), while_others_sleep() if alone else nullcontext():
        result = work() if comm.rank == 0 else None
        if comm.rank > 0:
            others()
    return result


def _wait_idly(comm: Comm) -> None:
    """A barrier that sleeps. MPI's own waits spin."""
    barrier, start = comm.Ibarrier(), time.monotonic()
    while not barrier.Test():
        time.sleep(min(0.01, (time.monotonic() - start) / 10))


def wait_politely(request: MPI.Request) -> None:
    """Wait for a short exchange. Where ranks outnumber cores, spinning would keep the others from sending."""
    while not request.Test():
        os.sched_yield()


def from_root[T](comm: Comm, work: Callable[[], T]) -> T:
    """Call `work` on rank 0, and give its result, or its error, to all ranks."""
    return comm.bcast(on_root(comm, work))


def even_split(count: int, parts: int) -> Ints:
    """Return the `parts + 1` offsets that split `count` items evenly. Not collective."""
    return np.arange(parts + 1, dtype=np.int64) * count // parts


def share(count: int, comm: Comm) -> slice:
    """Return this rank's part of `count` items. Not collective."""
    offsets = even_split(count, comm.size)
    return slice(int(offsets[comm.rank]), int(offsets[comm.rank + 1]))


def owners(items: Ints, count: int, comm: Comm) -> Ints:
    """Return the rank whose share of `count` items holds each of `items`. Not collective."""
    return np.searchsorted(even_split(count, comm.size), items, side="right") - 1


def summed(comm: Comm, local: Floats) -> Floats:
    """Sum an array over the ranks, in place where it is contiguous."""
    total = np.ascontiguousarray(local)
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def concatenated(comm: Comm, local: NDArray[Any]) -> NDArray[Any]:
    """Join the ranks' arrays of numbers along their first axis, on every rank."""
    if comm.size == 1:
        return local
    counts, dtypes = zip(*comm.allgather((len(local), local.dtype)), strict=True)
    whole = np.empty((sum(counts), *local.shape[1:]), np.result_type(*dtypes))
    sizes = [count * math.prod(local.shape[1:]) for count in counts]
    comm.Allgatherv(np.ascontiguousarray(local, whole.dtype), (whole, sizes))
    return whole


def exchange(comm: Comm, destinations: Ints, *arrays: NDArray[Any]) -> list[NDArray[Any]]:
    """Send row i of each array to rank `destinations[i]`. Rows arrive by sender, in the order sent."""
    if comm.size == 1:
        return list(arrays)
    order = np.argsort(destinations, kind="stable")
    sent = np.bincount(destinations, minlength=comm.size)
    received = np.array(comm.alltoall(sent.tolist()))
    results = []
    for array in arrays:
        width = int(np.prod(array.shape[1:]))
        result = np.empty((received.sum(), *array.shape[1:]), dtype=array.dtype)
        comm.Alltoallv((np.ascontiguousarray(array[order]), sent * width), (result, received * width))
        results.append(result)
    return results


def split_evenly(comm: Comm, *arrays: NDArray[Any]) -> list[NDArray[Any]]:
    """Move rows between ranks, keeping their global order, so that each rank has its `share`."""
    rows = len(arrays[0])
    numbers = (comm.exscan(rows) or 0) + np.arange(rows)
    return exchange(comm, owners(numbers, comm.allreduce(rows), comm), *arrays)


def create_vec(comm: Comm, local: Floats) -> PETSc.Vec:
    """Make a Vec from a copy of each rank's part, flattened in C order."""
    vec = PETSc.Vec().createMPI((local.size, None), comm=comm)
    vec.array[:] = local.ravel()
    return vec


def dense(comm: Comm, local: Floats) -> PETSc.Mat:
    """Make a dense Mat of each rank's rows. It shares the memory of an array in Fortran order."""
    size = ((len(local), None), (None, local.shape[1]))
    matrix = PETSc.Mat().createDense(size, array=np.asfortranarray(local), comm=comm)
    matrix.assemble()
    return matrix


def release_dropped(comm: Comm) -> None:
    """Free the PETSc objects that all ranks have dropped. In parallel, Python's collector only lists them."""
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)


def to_numpy(vec: PETSc.Vec) -> Floats:
    """Gather a distributed Vec into one array, whole on every rank."""
    return concatenated(vec.comm.tompi4py(), vec.array_r.copy())

"""Use the cores that no other rank uses, for kernels that release the GIL."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

from threadpoolctl import threadpool_limits

from eegmeg_fenicsx.core.runtime import blas_is_left_to_us, cores_to_borrow, threads_per_rank

_FEWEST_ROWS = 1000  # that are worth a thread
_borrowed: list[ThreadPoolExecutor] = []
_blas_is_held = ContextVar("blas_is_held", default=False)  # new threads start without it


def in_threads[T, R](work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Return `work` of each item, done side by side. It must call neither MPI nor PETSc."""
    if _borrowed:
        return list(_borrowed[-1].map(work, items))
    return list((_pool().map if min(len(items), threads_per_rank()) > 1 else map)(work, items))


def in_background[T](work: Callable[[T], object], items: Sequence[T]) -> Callable[[], object]:
    """Start the work on the other cores. Return what joins in, and waits for its end."""
    if threads_per_rank() == 1:
        return lambda: list(map(work, items))
    pool = ThreadPoolExecutor(threads_per_rank() - 1)  # its own, so that `in_threads` need not queue
    jobs = [pool.submit(work, item) for item in items]
    pool.shutdown(wait=False)
    pairs = list(zip(jobs, items, strict=True))
    return lambda: [work(item) if job.cancel() else job.result() for job, item in reversed(pairs)]


@contextmanager
def while_others_sleep() -> Iterator[None]:
    """Let `in_threads` use the cores of the machine's other ranks too."""
    cores = cores_to_borrow()
    if len(cores) < 2:
        yield
        return
    # A launcher may have bound this rank to one core, and new threads inherit that.
    with ThreadPoolExecutor(len(cores), initializer=os.sched_setaffinity, initargs=(0, cores)) as pool:
        _borrowed.append(pool)
        try:
            yield
        finally:
            _borrowed.pop()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For small products, unless the user chose. Beside other jobs, BLAS's threads spin for each other."""
    token = _blas_is_held.set(blas_is_left_to_us())
    try:
        with threadpool_limits(1 if _blas_is_held.get() else None):
            yield
    finally:
        _blas_is_held.reset(token)


def in_parts[R](work: Callable[[slice], R], count: int) -> list[R]:
    """Share the rows of a large product among the cores that `one_blas_thread` has taken from BLAS."""
    parts = max(1, min(threads_per_rank(), count // _FEWEST_ROWS)) if _blas_is_held.get() else 1
    runs = [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
    return in_threads(work, runs) if parts > 1 else [work(runs[0])]


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads_per_rank())


def _after_fork() -> None:
    """A forked process inherits the pools without their threads. Ours would wait for them for ever.

    So would OpenMP, or crash, as it does in conda-forge's MUMPS.
    """
    _pool.cache_clear()
    threadpool_limits(1, user_api="openmp")


os.register_at_fork(after_in_child=_after_fork)

"""Use the cores that no other rank uses, for kernels that release the GIL."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise

from eegmeg_fenicsx.parallel import even_split
from eegmeg_fenicsx.runtime import threads_per_rank


def run_all(work: Callable[[slice], object], count: int) -> None:
    """Call `work` on parts of `range(count)` side by side. It must call neither MPI nor PETSc."""
    parts = [slice(a, b) for a, b in pairwise(even_split(count, threads_per_rank()).tolist()) if b > a]
    others = [_pool().submit(work, part) for part in parts[1:]]
    if parts:
        work(parts[0])
    for other in others:
        other.result()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads_per_rank())

"""Spread the chains over ranks and threads, run them, and pool what they kept."""

import math
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.core.parallel import Comm
from eegmeg_fenicsx.core.progress import progress_bar
from eegmeg_fenicsx.core.runtime import threads_per_rank
from eegmeg_fenicsx.inverse.mcmc.moves import MOVE_NAMES
from eegmeg_fenicsx.inverse.mcmc.recorder import Recorder

_SWEEPS_PER_ROUND = 50
CHECKPOINT_SECONDS = 30.0


class Advancing(Protocol):
    sweeps: int
    length: int

    def advance(self, sweeps: int, /) -> None: ...


class Saved(Protocol):
    def save(self) -> None: ...

    def resume(self) -> None: ...


def run_chains(runs: Sequence[Advancing], checkpoints: Sequence[Saved], comm: Comm = MPI.COMM_SELF) -> None:
    """Take this rank's runs to their end. Collective on `comm`, the ranks that share them."""
    if not runs:
        return
    for checkpoint in checkpoints:
        checkpoint.resume()
        checkpoint.save()  # a folder that cannot be written should fail before the work
    saved, locks = time.monotonic(), [threading.Lock() for _ in runs]

    def advance(number: int) -> None:
        with locks[number]:
            runs[number].advance(_SWEEPS_PER_ROUND)

    with (
        _workers(len(runs) if comm.size == 1 else 1) as each,
        progress_bar(runs[0].length, "Sampling") as bar,
    ):
        while (done := min(run.sweeps for run in runs)) < runs[0].length:
            # Threads wait for each other only where the chains may have to be saved.
            rounds = 1 if checkpoints else math.ceil((runs[0].length - done) / _SWEEPS_PER_ROUND)
            for _ in each(advance, [*range(len(runs))] * rounds):
                bar.update(min(run.sweeps for run in runs) - bar.n)
            finished = done + _SWEEPS_PER_ROUND >= runs[0].length
            if checkpoints and comm.bcast(finished or time.monotonic() - saved >= CHECKPOINT_SECONDS):
                for checkpoint in checkpoints:
                    checkpoint.save()
                saved = time.monotonic()


@contextmanager
def _workers(tasks: int) -> Iterator[Any]:
    """Yield a `map`. Cores do more good on a chain each than inside the small products of one."""
    threads = min(tasks, threads_per_rank())
    if threads == 1:
        yield map
        return
    each = threads_per_rank() // threads
    # OpenMP, which conda-forge's BLAS runs on, keeps a limit for each thread.
    limited = ThreadPoolExecutor(threads, initializer=threadpool_limits, initargs=(each, "openmp"))
    with threadpool_limits(each), limited as pool:
        yield pool.map


def pooled_history(comm: Comm, runs: dict[int, Recorder]) -> dict[str, np.ndarray]:
    """Stack the histories of all chains, by number, on every rank."""
    mine = {number: run.history for number, run in runs.items() if run.chain.gain.comm.rank == 0}
    histories = {number: history for part in comm.allgather(mine) for number, history in part.items()}
    return {name: np.array([histories[k][name] for k in sorted(histories)]) for name in histories[0]}


def acceptance_rates(comm: Comm, runs: list[Recorder]) -> dict[str, float]:
    """Return the share of its tries in which each move was accepted, over all chains and sweeps."""
    tally = comm.allreduce(sum(run.chain.tally for run in runs))
    counts = {name: tally[place] for name, place in MOVE_NAMES.items()}
    return {name: float(accepted / tried) for name, (tried, accepted) in counts.items() if tried}


def pooled_sums(comm: Comm, runs: list[Recorder], split: bool, owned: int) -> dict[str, np.ndarray]:
    """Add up the chains' sums, and give each rank its `owned` locations of the region."""
    sums = {name: sum(run.sums[name] for run in runs) for name in runs[0].sums} if runs else {}
    if split or comm.size == 1:
        return {name: np.asarray(values) for name, values in sums.items()}
    counts, pooled = np.array(comm.allgather(owned)), {}
    for name, shape in comm.bcast({name: np.shape(values) for name, values in sums.items()}).items():
        pooled[name] = np.empty((owned, *shape[1:]))
        whole = sums[name] if runs else np.zeros(shape)
        comm.Reduce_scatter(whole, pooled[name], (counts * np.prod(shape[1:], dtype=int)).tolist(), MPI.SUM)
    return pooled

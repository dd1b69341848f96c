import os
import threading
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from eegmeg_fenicsx.core import runtime
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.core.parallel import on_root
from eegmeg_fenicsx.core.threads import in_background, in_parts, in_threads, one_blas_thread
from eegmeg_fenicsx.inverse.gain import WhitenedGain
from eegmeg_fenicsx.inverse.mcmc import schedule
from eegmeg_fenicsx.inverse.problem import times_transpose


@pytest.mark.parallel
@pytest.mark.parametrize(("chosen", "threads"), [(False, 2), (True, 1)])
def test_rank_0_borrows_the_cores_of_sleeping_ranks_unless_the_user_chose(comm, monkeypatch, chosen, threads):
    if comm.size == 1 or len(os.sched_getaffinity(0)) == 1 or runtime._quota() < 2:
        pytest.skip("it needs another rank and another core")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr(runtime, "_THREADS_CHOSEN", chosen)
    together = threading.Barrier(threads)

    def thread_of(item):
        together.wait(timeout=60)
        return threading.get_ident()

    used = on_root(comm, lambda: set(in_threads(thread_of, range(2))))
    assert used is None or len(used) == threads
    assert in_threads(lambda item: threading.get_ident(), range(2)) == [threading.get_ident()] * 2


def library_threads(_=None):
    return {library["num_threads"] for library in threadpool_info()}


def test_chains_in_threads_leave_no_cores_to_blas_or_openmp(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    with threadpool_limits(2), schedule._workers(2) as each:
        assert list(each(library_threads, range(2))) == [{1}, {1}]


@pytest.mark.parametrize(("chosen", "most"), [(False, 1), (True, 2)])
def test_blas_keeps_to_one_thread_unless_the_user_chose(monkeypatch, chosen, most):
    monkeypatch.setattr(runtime, "_THREADS_CHOSEN", False)
    monkeypatch.setattr(runtime, "_BLAS_CHOSEN", chosen)
    with threadpool_limits(2), one_blas_thread():
        assert max(library_threads()) == most


def test_our_threads_share_large_products_while_blas_has_one(monkeypatch):
    monkeypatch.setattr("eegmeg_fenicsx.core.threads.blas_is_left_to_us", lambda: True)
    monkeypatch.setattr("eegmeg_fenicsx.core.threads.threads_per_rank", lambda: 2)
    rng = np.random.default_rng(0)
    blocks, theta, matrix = rng.standard_normal((2501, 3, 7)), rng.random(2501), rng.standard_normal((5, 7))
    assert len(in_parts(repr, len(blocks))) == 1
    with one_blas_thread():
        assert len(in_parts(repr, len(blocks))) == 2
        gram = WhitenedGain(blocks, 0, len(blocks), MPI.COMM_SELF).gram(theta)
        np.testing.assert_allclose(times_transpose(blocks, matrix), blocks @ matrix.T, atol=1e-10)
    np.testing.assert_allclose(gram, np.einsum("l,lcs,lct->st", theta, blocks, blocks), atol=1e-8)


def test_work_in_the_background_leaves_a_core_free_until_it_is_waited_for(monkeypatch):
    monkeypatch.setattr("eegmeg_fenicsx.core.threads.threads_per_rank", lambda: 2)
    together, threads = threading.Barrier(2), {}

    def work(item):
        threads[item] = threading.get_ident()
        together.wait(timeout=60)

    in_background(work, ["first", "second"])()
    assert threads["second"] == threading.get_ident() != threads["first"]


def test_no_chain_runs_in_two_threads_at_once_or_beyond_its_end(monkeypatch):
    class Chain:
        def __init__(self, pause):
            self.sweeps, self.length, self.pause = 0, 230, pause

        def advance(self, sweeps):
            done = self.sweeps
            time.sleep(self.pause)
            self.sweeps = done + sweeps
            calls.append(self)

    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    chains, calls = [Chain(0.02), Chain(0), Chain(0)], []
    schedule.run_chains(chains, [])
    assert [(chain.sweeps, calls.count(chain)) for chain in chains] == [(250, 5)] * 3

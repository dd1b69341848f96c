import math
import resource

import psutil
import pytest

from eegmeg_fenicsx.core import cgroups, memory, runtime

VERSION_2 = {
    "self": "0::/job/step/task\n",
    "job/memory.max": "4000\n",
    "job/memory.stat": "anon 1000\nfile 2500\n",
    "job/cpu.max": "150000 100000\n",
    "job/step/task/memory.max": "max\n",
    "job/step/task/memory.stat": "anon 10\n",
    "job/step/task/cpu.max": "max 100000\n",
}
VERSION_1 = {
    "self": "4:memory:/job/step\n3:cpu,cpuacct:/outside/the/container\n0::/\n",
    "memory/job/memory.limit_in_bytes": "4000\n",
    "memory/job/memory.stat": "total_cache 2500\ntotal_rss 1000\n",
    "cpu,cpuacct/cpu.cfs_quota_us": "150000\n",
    "cpu,cpuacct/cpu.cfs_period_us": "100000\n",
}


@pytest.fixture
def lay_out(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIPS", tmp_path / "self")

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return lay_out


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2], ids=["version 1", "version 2"])
def test_the_limits_of_an_enclosing_group_hold(lay_out, files):
    assert cgroups.cpu_quota() == cgroups.free_bytes() == math.inf
    lay_out(files)
    assert (memory.free_bytes(), cgroups.cpu_quota()) == (3000, 1.5)


@pytest.mark.parametrize(
    ("own", "neighbours", "quota", "threads"),
    [
        (range(64), [], 4.0, 4),
        (range(6), [range(6)] * 2, math.inf, 2),
        (range(4), [range(4, 8)], math.inf, 4),
        (range(64), [range(64)], 8.0, 4),
        (range(2), [range(2)] * 7, math.inf, 1),
    ],
)
def test_threads_follow_bindings_neighbours_and_the_quota(monkeypatch, own, neighbours, quota, threads):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(runtime, "_allowed_cores", lambda: set(own))
    monkeypatch.setattr(runtime, "_neighbours", list(map(set, neighbours)))
    monkeypatch.setattr(runtime, "_quota", lambda: quota)
    assert runtime.threads_per_rank() == threads


@pytest.mark.parametrize(("kind", "used"), [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")])
def test_work_beyond_a_ulimit_is_refused(comm, kind, used):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (getattr(psutil.Process().memory_info(), used) + 2 * 10**8, before[1]))
    try:
        memory.require_memory(comm, 1e8, "Little", "")
        with pytest.raises(MemoryError, match=r"Much needs about 0\.3 GB, but 0\.2 GB are free"):
            memory.require_memory(comm, 3e8, "Much", "")
    finally:
        resource.setrlimit(kind, before)

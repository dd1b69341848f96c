import importlib.util
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from eegmeg_fenicsx.core.kernels import is_awaited

SOURCE = """
from eegmeg_fenicsx.core.kernels import compiled

FACTOR = {}

@compiled()
def scaled(values):
    return FACTOR * values[1]
"""
NESTED = """
from eegmeg_fenicsx.core.kernels import compiled, inner

@inner()
def total(values):
    if not len(values):
        raise ValueError("no values")
    return values.sum()

@inner()
def twice(values):
    return total(values) + total(values)

@compiled()
def scaled(values):
    return twice(values)
"""
KINDS = (np.float32, np.float64, np.int16)


@pytest.fixture
def source(shared_path, comm, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    if comm.rank == 0:
        (shared_path / "own_kernel.py").write_text(SOURCE.format(2))
    comm.barrier()
    yield shared_path / "own_kernel.py"
    del sys.modules["own_kernel"]


def fresh(source):
    """The kernel as a new process would find it."""
    spec = importlib.util.spec_from_file_location(source.stem, source)
    module = sys.modules[source.stem] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.scaled


@pytest.mark.parallel
def test_ranks_that_compile_for_different_types_at_once_keep_all_their_code(source, comm):
    for kind in KINDS[comm.rank :: comm.size]:
        fresh(source)(np.arange(3, dtype=kind))
    comm.barrier()
    kernel = fresh(source)
    assert [kernel(np.arange(3, dtype=kind)) for kind in KINDS] == [2, 2, 2]
    assert not kernel.stats.cache_misses
    assert not list(source.parent.rglob("*.nbi")), "Numba's own index is in use"


@pytest.mark.parallel
def test_one_rank_compiles_for_all(source, comm):
    kernel = fresh(source)
    comm.barrier()
    assert kernel(np.ones(2)) == 2
    assert comm.allreduce(len(kernel.stats.cache_misses)) == 1


@pytest.mark.parallel
def test_a_compile_that_fails_keeps_no_rank_waiting(source, comm):
    kernel = fresh(source)
    with pytest.raises(numba.TypingError):
        kernel(1.0)
    comm.barrier()
    assert fresh(source)(np.ones(2)) == kernel(np.ones(2)) == 2


def test_changed_source_and_truncated_files_are_compiled_again(source):
    assert fresh(source)(np.ones(2)) == 2
    source.write_text(SOURCE.format(30))
    assert fresh(source)(np.ones(2)) == 30
    for kept, path in zip((0, 100), source.parent.rglob("*.nbc"), strict=True):
        path.write_bytes(path.read_bytes()[:kept])
    for factor in (2, 30):
        source.write_text(SOURCE.format(factor))
        assert fresh(source)(np.ones(2)) == factor


def test_a_kernel_whose_machine_code_has_a_hole_is_compiled_again(source):
    assert fresh(source)(np.ones(2)) == 2
    (path,) = source.parent.rglob("*.nbc")
    code = bytearray(path.read_bytes())
    code[500:1000] = bytes(500)
    path.write_bytes(code)
    for misses in (1, 0):
        kernel = fresh(source)
        assert (kernel(np.ones(2)), len(kernel.stats.cache_misses)) == (2, misses)


def test_a_full_disk_does_not_stop_the_work(source, monkeypatch):
    def fail(path, _):
        path.touch()
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fail)
    assert fresh(source)(np.ones(2)) == 2
    assert not list(source.parent.rglob("*partial*"))


def test_kernels_run_where_no_cache_can_be_made(source, monkeypatch):
    (source.parent / "__pycache__").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(source))
    monkeypatch.setenv("HOME", str(source))
    kernel = fresh(source)
    assert kernel(np.ones(2)) == 2
    assert kernel.stats.cache_path is None


def test_inner_kernels_run_and_raise_inside_their_callers_also_from_the_cache(source):
    source.write_text(NESTED)
    for misses in (1, 0):
        kernel = fresh(source)
        assert (kernel(np.array([1.0, 3.0])), len(kernel.stats.cache_misses)) == (8, misses)
        with pytest.raises(ValueError, match="no values"):
            kernel(np.ones(0))


def test_a_kernel_is_awaited_until_any_process_has_compiled_this_version(source):
    assert is_awaited(fresh(source))
    fresh(source)(np.ones(2))
    assert not is_awaited(fresh(source))
    source.write_text(SOURCE.format(3))
    assert is_awaited(fresh(source))

"""No state of a cache may spoil a run. benchmarks/shared_caches.py tries them with real jobs and kills."""

import fcntl
import os
import shutil
from pathlib import Path

import dolfinx
import numpy as np
import pytest
import ufl

from eegmeg_fenicsx.core import cache, jit, kernels
from eegmeg_fenicsx.core.parallel import on_root

DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "zeros": lambda content: content[: len(content) // 2].ljust(len(content), b"\0"),
    "one bit": lambda content: content[:300] + bytes(it ^ 1 for it in content[300:301]) + content[301:],
}
QUICK = {"cffi_extra_compile_args": ["-O0"], "timeout": 1}


def damage(path, how):
    """Make a new file, since this process may have the old one mapped."""
    content = path.read_bytes()
    path.unlink()
    path.write_bytes(DAMAGE[how](content))


@pytest.fixture
def compiles(monkeypatch):
    """The folders in which FFCx has compiled."""
    folders, ffcx_jit = [], dolfinx.jit.ffcx_jit

    def recording(comm, ufl_object, form_compiler_options, jit_options):
        found = ffcx_jit(comm, ufl_object, form_compiler_options, jit_options)
        if found[2] != (None, None):
            folders.append(Path(jit_options["cache_dir"]))
        return found

    monkeypatch.setattr(dolfinx.jit, "ffcx_jit", recording)
    return folders


def length(comm, folder):
    form = 3.25 * ufl.dx(dolfinx.mesh.create_unit_interval(comm, 6))
    with jit.compiling_with(QUICK | {"cache_dir": folder}):
        return comm.allreduce(dolfinx.fem.assemble_scalar(jit.compile_form(form)))


@pytest.mark.parallel
def test_one_rank_compiles_a_form_and_mends_its_entry(comm, shared_path, compiles):
    def remove(pattern):
        for file in shared_path.rglob(pattern):
            file.unlink()

    faults = [lambda: None, lambda: remove("*.c"), lambda: remove("*.c.cached")]
    faults += [lambda how=how: [damage(it, how) for it in shared_path.rglob("*.so")] for how in DAMAGE]
    for count, fault in enumerate(faults, 1):
        on_root(comm, fault)
        assert length(comm, shared_path) == pytest.approx(3.25) == length(comm, shared_path)
        assert comm.allreduce(len(compiles)) == count


@pytest.mark.parallel
def test_ranks_with_caches_of_their_own_each_compile(comm, tmp_path, compiles):
    assert length(comm, tmp_path / str(comm.rank)) == pytest.approx(3.25)
    assert len(compiles) == 1


def test_an_expression_is_compiled_once_and_not_where_other_jobs_look(comm, tmp_path, compiles):
    mesh = dolfinx.mesh.create_unit_interval(comm, 1)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1)))
    function.x.array[:] = 2
    for count, (field, value) in enumerate([(function, 2), (1 + ufl.SpatialCoordinate(mesh)[0], 1.25)], 1):
        with jit.compiling_with(QUICK | {"cache_dir": tmp_path}):
            expression = jit.compile_expression(comm, field, np.array([[0.25]]))
        assert expression.eval(mesh, np.zeros(1, np.int32)) == pytest.approx(value)
        assert [folder.name.startswith(cache.DRAFT) for folder in compiles] == [True] * count


def test_a_form_is_compiled_once_where_no_cache_can_be_made(comm, tmp_path, compiles, monkeypatch):
    monkeypatch.setattr(jit, "_own_folder", lambda process: tmp_path / "own")
    (tmp_path / "file").touch()
    assert length(comm, tmp_path / "file") == pytest.approx(3.25) == length(comm, tmp_path / "file")
    assert len(compiles) == 1


@pytest.mark.parametrize("how", [*DAMAGE, "another entry", "a folder"])
def test_damaged_arrays_are_built_again(tmp_path, monkeypatch, how):
    monkeypatch.setenv("EEGMEG_CACHE", str(tmp_path))
    built = []

    def total(name, count):
        return cache.cached_arrays(name, lambda: built.append(name) or {"ones": np.ones(count)})["ones"].sum()

    assert (total("a", 100), total("b", 7), total("a", 100), built) == (100, 7, 100, ["a", "b"])
    if how == "another entry":
        shutil.copy(tmp_path / "b.npz", tmp_path / "a.npz")
    elif how == "a folder":
        (tmp_path / "a.npz").unlink()
        (tmp_path / "a.npz").mkdir()
    else:
        damage(tmp_path / "a.npz", how)
    assert (total("a", 100), built) == (100, ["a", "b", "a"])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.npz", "b.npz"]


def test_only_old_drafts_are_removed(tmp_path):
    young, file, folder, other = (tmp_path / name for name in (*(cache.DRAFT + it for it in "abc"), "other"))
    for path in (young, file, other):
        path.touch()
    (folder / "inner").mkdir(parents=True)
    for path in (file, folder, other):
        os.utime(path, (1e9, 1e9))
    cache.write_entry(tmp_path / "entry", b"")
    assert set(tmp_path.iterdir()) == {young, other, tmp_path / "entry"}


def test_a_suspended_job_does_not_hold_a_kernel_up_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr(kernels, "_PATIENCE", 0.1)
    store = kernels._Store(tmp_path, damage)
    with (tmp_path / "damage.lock").open("a") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert store.unlocking(store.load)("a signature") is None

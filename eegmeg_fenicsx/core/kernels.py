"""Compile kernels with Numba, into a cache that any number of ranks and jobs may fill at once."""

import fcntl
import hashlib
import inspect
import pickle
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

import numba
from numba.core.serialize import dumps
from numba.extending import is_jitted

from eegmeg_fenicsx.core import compat, lanes
from eegmeg_fenicsx.core.cache import read_entry, write_entry

_PATIENCE = 120.0  # seconds to wait for a job that compiles, since it may have been suspended
_stores: dict[Any, "_Store"] = {}


def compiled[F: Callable[..., Any]](**options: Any) -> Callable[[F], F]:
    """Return `numba.njit` with these options, cached, and releasing the GIL."""

    def decorate(function: F) -> F:
        kernel: Any = numba.njit(nogil=True, **options)(function)
        if lanes.JIT_ENABLED:
            with suppress(RuntimeError):  # no folder can be written, so each run compiles
                kernel.enable_caching()
                store = _Store(Path(kernel.stats.cache_path), function)
                compat.replace_numba_store(kernel, store)
                kernel.compile, _stores[kernel] = store.unlocking(kernel.compile), store
        return kernel

    return decorate


def inner[F: Callable[..., Any]](**options: Any) -> Callable[[F], F]:
    """Return `numba.njit` for a kernel that Python must never call. It is compiled as part of its callers."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    decorate: Any = numba.njit(pipeline_class=compat.numba_linking_only(), **options)
    return decorate


def is_awaited(kernel: Any) -> bool:
    """Tell whether a kernel has a cache, and this version of it is yet to be compiled."""
    return kernel in _stores and not kernel.signatures and _stores[kernel].is_empty()


def start_numba() -> None:
    """Pay now for the third of a second that the first call of any kernel takes."""
    _nothing()


def _source_of(function: Any) -> bytes:
    """Return the file of a kernel, and of all kernels that it may call. Imported constants are missed."""
    files, pending = {Path(lanes.__file__)}, [function]
    while pending:
        caller = pending.pop()
        if (file := Path(inspect.getfile(caller))) not in files:
            files.add(file)
            pending += [value.py_func for value in caller.__globals__.values() if is_jitted(value)]
    return b"".join(file.read_bytes() for file in sorted(files))


class _Store:
    """One file for each version of a kernel, named by all that its code depends on.

    Numba's own store numbers its files in an unlocked index. Processes that compile for different
    types or processors at the same moment can take one number, and then run each other's code.

    A process that finds no file takes the kernel's lock until it has compiled, so the others need only load.
    """

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._folder, self._name = folder, function.__name__
        tools = f"{sys.implementation.cache_tag} {numba.__version__}"
        self._version = f"{self._name}-{_digest(_source_of(function) + tools.encode())}"
        self._locks = ExitStack()

    def unlocking(self, compile_kernel: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Make a compile give up the lock that `load` took for it, even if it fails."""

        def compile_and_unlock(signature: Any) -> Any:
            with self._locks:
                return compile_kernel(signature)

        return compile_and_unlock

    def _path(self, key: object) -> Path:
        return self._folder / f"{self._version}-{_digest(repr(key).encode())}.nbc"

    def is_empty(self) -> bool:
        return not any(self._folder.glob(f"{self._version}-*"))

    def load(self, key: object) -> Any:
        if (code := self._read(key)) is not None:
            return code
        with suppress(OSError):  # some cluster file systems have no locks
            _wait_for(self._locks.enter_context((self._folder / f"{self._name}.lock").open("a")))
        return self._read(key)

    def _read(self, key: object) -> Any:
        content = read_entry(self._path(key))
        with suppress(ImportError, AttributeError):  # another environment, with other libraries, wrote it
            return None if content is None else pickle.loads(content)
        return None

    def save(self, key: object, code: Any) -> None:
        write_entry(self._path(key), dumps(code))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def _wait_for(lock: IO[str]) -> None:
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            return fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(0.02)


@compiled()
def _nothing() -> None:
    pass

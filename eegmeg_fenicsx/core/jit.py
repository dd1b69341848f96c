"""Compile forms and expressions into a cache that other jobs, and killed ones, cannot spoil.

FFCx compiles in place, and loads whatever it finds. So it compiles in a folder of its own here, and the
library is copied to a folder that is named by its checksum. That is checked before each use. Writing it
again can only put the same bytes there, so no job needs a lock.
"""

import atexit
import hashlib
import os
import platform
import shutil
import sysconfig
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import dolfinx
import ffcx.naming
import numpy as np
import ufl

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.core.cache import DRAFT, remove_abandoned_drafts, replace_file
from eegmeg_fenicsx.core.parallel import Comm, collectively, on_root

_options: ContextVar[Mapping[str, Any] | None] = ContextVar("jit_options", default=None)
_MARKERS = (".c", ".c.cached")  # FFCx loads a library if these files are beside it
_NO_PART_IN_THE_CODE = ("cache_dir", "timeout", "cffi_verbose")
_unusable: set[Path] = set()


@contextmanager
def compiling_with(jit_options: Mapping[str, Any] | None) -> Iterator[None]:
    """Apply the user's options to all that this block compiles, even through a user's own source space."""
    token = _options.set(jit_options)
    try:
        yield
    finally:
        _options.reset(token)


def compile_form(form: ufl.Form) -> dolfinx.fem.Form:
    options = _fill_cache(form.ufl_domains()[0].ufl_cargo().comm, form)
    return dolfinx.fem.form(form, np.float64, jit_options=options, jit_comm=MPI.COMM_SELF)


def compile_expression(comm: Comm, expression: ufl.core.expr.Expr, points: Floats) -> dolfinx.fem.Expression:
    options = _fill_cache(comm, (expression, points))
    # FFCx would name the library differently for the expression's own np.dtype("float64").
    return dolfinx.fem.Expression(expression, points, MPI.COMM_SELF, jit_options=options, dtype=np.float64)


def _fill_cache(comm: Comm, ufl_object: Any) -> dict[str, Any]:
    """Return the options with which this rank finds the library. Ranks that share rank 0's cache wait."""
    with collectively(comm):
        options = dolfinx.jit.get_options(dict(_options.get() or {}))
    folder = on_root(comm, lambda: _library_folder(ufl_object, options))
    with collectively(comm):
        return options | {"cache_dir": folder or _library_folder(ufl_object, options)}


def _library_folder(ufl_object: Any, options: dict[str, Any]) -> Path:
    key, shared = _key(ufl_object, options), options["cache_dir"] / "eegmeg"
    if found := _find(shared, key):
        return found
    if shared not in _unusable:
        # The folder may be full, read-only or barred from holding programs. Any other fault comes again.
        with suppress(Exception):
            return _compile(shared, key, ufl_object, options)
    own = _own_folder(os.getpid())
    found = _find(own, key) or _compile(own, key, ufl_object, options)
    _unusable.add(shared)
    return found


def _key(ufl_object: Any, options: dict[str, Any]) -> str:
    """Return a digest of all that FFCx names a library by, and of the system that it is linked for."""
    settings = [
        sorted(ffcx.get_options().items()),
        sorted(item for item in options.items() if item[0] not in _NO_PART_IN_THE_CODE),
        sysconfig.get_config_vars("CFLAGS", "SOABI"),
        platform.libc_ver(),
    ]
    return ffcx.naming.compute_signature([ufl_object], repr(settings))


def _find(root: Path, key: str) -> Path | None:
    with suppress(OSError):
        for library in root.glob(f"{key}-*/*.so"):
            whole = library.parent.name == _folder_name(key, library.read_bytes())
            if whole and all(marker.exists() for marker in _markers(library)):
                return library.parent
    return None


def _compile(root: Path, key: str, ufl_object: Any, options: dict[str, Any]) -> Path:
    root.mkdir(parents=True, exist_ok=True)
    remove_abandoned_drafts(root)
    with tempfile.TemporaryDirectory(prefix=DRAFT, dir=root, ignore_cleanup_errors=True) as draft:
        alone = options | {"cache_dir": draft}
        module = dolfinx.jit.ffcx_jit(MPI.COMM_SELF, ufl_object, {"scalar_type": np.float64}, alone)[1]
        code = Path(module.__file__).read_bytes()
    library = root / _folder_name(key, code) / Path(module.__file__).name
    replace_file(library, code)
    for marker in _markers(library):
        replace_file(marker, b"")
    return library.parent


def _folder_name(key: str, code: bytes) -> str:
    return f"{key}-{hashlib.sha256(code).hexdigest()[:32]}"


def _markers(library: Path) -> list[Path]:
    return [library.with_name(library.name.partition(".")[0] + ending) for ending in _MARKERS]


@cache
def _own_folder(process: int) -> Path:
    """Return where a process keeps its libraries until it ends, if the cache cannot take them."""
    folder = Path(tempfile.mkdtemp(prefix="eegmeg-forms-"))
    atexit.register(lambda: os.getpid() == process and shutil.rmtree(folder, ignore_errors=True))
    return folder

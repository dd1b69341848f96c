"""Workarounds for libraries. Each that uses a private name goes on without it, if it has gone.

This module loads before NumPy may, so it imports libraries only inside its functions.
"""

import ctypes
import functools
import importlib
import os
import re
import sys
import warnings
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # of glibc's malloc.h
_LARGEST_REUSED = 2**27  # bytes
_RDMA_DEVICES = Path("/sys/class/infiniband")


def load_h5py() -> None:
    """Bind h5py to its own HDF5. With the DOLFINx wheel, `dolfinx.fem.petsc` makes another one global."""
    if find_spec("dolfinx_solver") is None:
        return
    flags = sys.getdlopenflags()
    if "dolfinx.fem.petsc" in sys.modules:
        sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
    try:
        import h5py  # noqa: F401
    finally:
        sys.setdlopenflags(flags)


def spare_the_home() -> None:
    """Turn the libraries away from a home that cannot serve them, as in a container or on a compute node.

    DOLFINx and FFCx stop if they may not look for their settings. Numba and Matplotlib would repeat their
    work in every run.
    """
    settings, caches = (_home_folder(*each) for each in (("CONFIG", ".config"), ("CACHE", ".cache")))
    try:
        (settings / "dolfinx").stat()
    except FileNotFoundError:
        pass
    except OSError:
        os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).parent / "no-settings")
    if ours := os.environ.get("EEGMEG_CACHE"):
        elsewhere = Path(ours).absolute() / "libraries"
        if not _can_be_written(caches):
            os.environ["XDG_CACHE_HOME"] = str(elsewhere)
        if not _can_be_written(settings) and not os.path.exists(settings / "matplotlib"):  # noqa: PTH110
            os.environ.setdefault("MPLCONFIGDIR", str(elsewhere / "matplotlib"))


def _home_folder(kind: str, default: str) -> Path:
    return Path(os.environ.get(f"XDG_{kind}_HOME") or os.path.expanduser(f"~/{default}"))  # noqa: PTH111


def _can_be_written(folder: Path) -> bool:
    nearest = next(filter(os.path.exists, (folder, *folder.absolute().parents)))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def start_petsc() -> Any:
    """Return `petsc4py.PETSc`, as the user has started it or else without its signal handler.

    That handler would turn a closed pipe or a SIGTERM into a crash report.
    """
    if find_spec("dolfinx_solver") is not None:
        importlib.import_module("dolfinx_solver")  # the wheel must load MPI first
    petsc4py: Any = importlib.import_module("petsc4py")
    started = "petsc4py.PETSc" in sys.modules and sys.modules["petsc4py.PETSc"].Sys.isInitialized()
    if not started:
        petsc4py.init(["eegmeg", "-no_signal_handler"])
        petsc4py.init = _late_init(petsc4py.init)
    return importlib.import_module("petsc4py.PETSc")


def _late_init(init: Any) -> Any:
    """petsc4py ignores a second `init` without a word. Keep its options, and say what comes too late."""

    @functools.wraps(init)
    def late(args: Any = None, arch: Any = None, comm: Any = None) -> None:
        init(args, arch, comm)
        options = (args.split() if isinstance(args, str) else list(args or ()))[1:]
        if options:
            quoted = (f'"{word}"' if " " in word else word for word in options)
            importlib.import_module("petsc4py.PETSc").Options().insertString(" ".join(quoted))
        if options or comm is not None:
            warnings.warn(
                "PETSc is running already. Your options were added, but a communicator, and options that "
                "act at start-up such as -log_view, have no effect. Call petsc4py.init before importing "
                "eegmeg_fenicsx.",
                RuntimeWarning,
                stacklevel=2,
            )

    return late


def doubt_the_network(mpi_version: str) -> None:
    """Warn a run on several hosts of MPICH's default, UCX, where that has only TCP. It often hangs there.

    We cannot choose for the user: all hosts must agree before MPI starts, and UCX is best on InfiniBand.
    """
    offers_both = re.search(r"ch4:ucx\W+ofi", mpi_version)
    if offers_both and "MPIR_CVAR_CH4_NETMOD" not in os.environ and not any(_RDMA_DEVICES.glob("*")):
        warnings.warn(
            "On several hosts with plain Ethernet, this MPICH can hang while a matrix is assembled. "
            "Set MPIR_CVAR_CH4_NETMOD=ofi before mpirun.",
            RuntimeWarning,
            stacklevel=2,
        )


def use_small_pages() -> None:
    """Stop NumPy asking for huge pages, unless NUMPY_MADVISE_HUGEPAGE decides. For our own processes only.

    A virtual machine can take longer to supply one than the short-lived array in it is used.
    """
    if "NUMPY_MADVISE_HUGEPAGE" not in os.environ:
        os.environ["NUMPY_MADVISE_HUGEPAGE"] = "0"
        with suppress(KeyError, AttributeError):  # a NumPy that is loaded has read the variable
            sys.modules["numpy._core.multiarray"]._set_madvise_hugepage(False)


def reuse_freed_memory() -> None:
    """Have glibc keep freed arrays for the next ones, unless its variables decide. For our processes only.

    It would hand them back to the system, and fetching the pages again takes a tenth of a run.
    """
    if not any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ):
        with suppress(AttributeError, OSError):  # another C library
            mallopt = ctypes.CDLL(None).mallopt
            if mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED):  # an older glibc refuses so much
                mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_REUSED)


def do_without_xarray() -> None:
    """Keep arviz-stats from importing it and pandas, which takes half a second. For our processes only."""
    sys.modules.setdefault("xarray", None)  # type: ignore[arg-type]


def replace_numba_store(kernel: Any, store: Any) -> None:
    """Make a kernel keep its code in `store`, or nowhere if Numba no longer lets us."""
    if hasattr(getattr(kernel, "_cache", None), "_cache_file"):
        kernel._cache._cache_file = store
    else:
        with suppress(AttributeError):
            kernel._cache.disable()


@functools.cache
def numba_linking_only() -> Any:
    """Return a Numba compiler that leaves optimization and machine code to the kernel's callers.

    Numba's own does both for each kernel together with all that it calls, so again at every level.
    """
    from numba.core import codegen, compiler

    class NoEngine:
        def set_env(self, *_: object) -> None:
            """There is no machine code to tell of its environment."""

    class Unbuilt(codegen.JITCodeLibrary):
        codegen = NoEngine()

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    class LinkingOnly(compiler.Compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = Unbuilt(self.state.targetctx.codegen(), function.__qualname__)
            return super().compile_extra(function)

    steps = ("_optimize_final_module", "_finalize_final_module")
    return LinkingOnly if all(hasattr(codegen.JITCodeLibrary, it) for it in steps) else compiler.Compiler


class HoldsMesh:
    """Lets go of its mesh in a finalizer, during which Python sets any exception aside.

    If a communicator is freed while an exception is on its way, as in `f(make_head(), fails())`, mpi4py 4.1
    keeps a lock, and its next collective call waits for ever.
    """

    def __del__(self) -> None:
        self.__dict__.clear()


def cpp_object(wrapper: Any) -> Any:
    """Return what a DOLFINx class wraps, which its C++ callbacks ask for."""
    return getattr(wrapper, "_cpp_object", wrapper)

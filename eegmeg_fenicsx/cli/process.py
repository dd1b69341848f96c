"""How the process ends: with one message from one rank, and never with a rank left waiting."""

import gc
import os
import signal
import sys
import time
import traceback
from typing import Any, NoReturn

import typer

from eegmeg_fenicsx.core.compat import do_without_xarray, reuse_freed_memory, use_small_pages

_EXPECTED = (ValueError, OSError, MemoryError, RuntimeError, ImportError)
_PATIENCE = 5.0  # seconds for the other ranks to meet the same error


def run(app: typer.Typer) -> NoReturn:
    gc.set_threshold(100_000)  # frequent passes over what the imports made cost a second
    use_small_pages()
    reuse_freed_memory()
    do_without_xarray()
    # Python's own handler waits for compiled code and for other ranks. Output is atomic, so just stop.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    mpi = sys.modules.get("mpi4py.MPI")
    # A communicator of its own, since the ranks may be anywhere in their work when one fails.
    comm = mpi.COMM_WORLD.Dup() if mpi is not None and mpi.COMM_WORLD.size > 1 else None
    if comm is not None and comm.rank > 0:
        sys.stdout = open(os.devnull, "w", encoding="utf-8")  # noqa: PTH123, SIM115
    elif hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace", line_buffering=True)
    try:
        status = app(prog_name="eegmeg", standalone_mode=False)
    except Exception as error:
        _fail(error, comm)
    gc.freeze()  # spares a last pass over all of them
    sys.exit(status or 0)


def _fail(error: Exception, comm: Any) -> NoReturn:
    together = comm is None or _all_arrive(comm)
    if comm is None or comm.rank == 0 or not together:
        if os.environ.get("EEGMEG_DEBUG"):
            traceback.print_exception(error)
        print(f"Error: {_message(error)}", file=sys.stderr, flush=True)
    if not together:
        comm.Abort(1)
    sys.exit(getattr(error, "exit_code", 1))


def _all_arrive(comm: Any) -> bool:
    barrier, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE
    while not (arrived := barrier.Test()) and time.monotonic() < deadline:
        time.sleep(0.01)
    return arrived


def _message(error: Exception) -> str:
    if isinstance(error, typer.TyperException):
        context = getattr(error, "ctx", None)
        return f"{error.format_message()} See '{context.command_path if context else 'eegmeg'} --help'."
    text = " ".join(str(error).split("\n"))
    if isinstance(error, MemoryError) and not text:
        return "Memory ran out. Use a coarser mesh or grid, or ranks on more machines."
    if isinstance(error, _EXPECTED):
        return text
    return f"unexpected {type(error).__name__}: {text}. Please report it, with EEGMEG_DEBUG=1 set."

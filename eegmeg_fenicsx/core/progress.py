"""Messages and progress bars, from one rank. The library is silent until `show_progress` is called."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from eegmeg_fenicsx.core.backend import MPI

log = logging.getLogger("eegmeg_fenicsx")
_handler = logging.StreamHandler(sys.stdout)
_speaking = MPI.COMM_WORLD.rank == 0
log.addFilter(lambda record: _speaking)


def speak_for(comm: Any) -> None:
    """Let messages come from rank 0 of the communicator at work, which need not be the world's."""
    global _speaking
    _speaking = comm.rank == 0


def show_progress(enabled: bool = True) -> None:
    """Print what the library does and chooses, with progress bars, on rank 0's standard output."""
    _handler.stream = sys.stdout
    log.setLevel(logging.INFO if enabled else logging.NOTSET)
    (log.addHandler if enabled else log.removeHandler)(_handler)


@contextmanager
def quietly() -> Iterator[None]:
    """Show neither messages nor bars of a step that is repeated many times."""
    global _speaking
    before, _speaking = _speaking, False
    try:
        yield
    finally:
        _speaking = before


def progress_bar(total: int, description: str) -> tqdm:
    """Return a bar to use in a `with` block. It appears only for work that takes over a second."""
    shown = _speaking and log.isEnabledFor(logging.INFO)
    return tqdm(
        total=total,
        desc=description,
        disable=not shown,
        file=sys.stdout,
        leave=False,
        delay=1,
        # Under mpirun the output is a pipe, and often a log file.
        mininterval=0.2 if sys.stdout.isatty() else 2,
    )

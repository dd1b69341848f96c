"""Output that appears whole or not at all."""

import os
import shutil
import signal
import subprocess
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from eegmeg_fenicsx.core.cache import DRAFT

type PathLike = str | os.PathLike[str]


def check_writable(path: PathLike, *, folder: bool = False, inputs: Iterable[PathLike | None] = ()) -> None:
    """Raise an OSError now if writing a file, or a folder of files, at `path` is bound to fail."""
    path = Path(path)
    if path.exists() and path.is_dir() != folder:
        found, wanted = ("file", "folder") if folder else ("folder", "file")
        raise OSError(f"Cannot write the {wanted} {path}: a {found} has that name. Choose another name.")
    if path.exists() and any(given and Path(given).exists() and path.samefile(given) for given in inputs):
        raise OSError(
            f"Cannot write {path}: it is one of the inputs, and would be lost. Choose another name."
        )
    parent = _nearest_existing(path if folder else path.parent)
    if not parent.is_dir():
        raise OSError(f"Cannot write {path}: {parent} is a file, not a folder. Choose another place.")
    if not os.access(parent, os.W_OK | os.X_OK):
        raise OSError(f"Cannot write {path}: no permission to write in {parent}. Choose another place.")


@contextmanager
def atomic_file(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same name, which replaces `path` if the block succeeds.

    Files written beside it, such as the parts of a split FIF file, move with it. Not collective.
    """
    check_writable(path)
    target = Path(path).resolve()
    with _staged(target.parent, Path(path)) as stage:
        yield stage / target.name


@contextmanager
def atomic_folder(path: PathLike) -> Iterator[Path]:
    """Yield a temporary folder, whose files all move into `path` if the block succeeds. Not collective."""
    check_writable(path, folder=True)
    with _staged(Path(path).resolve(), Path(path)) as stage:
        yield stage


@contextmanager
def _staged(folder: Path, shown: Path) -> Iterator[Path]:
    try:
        with _scratch_folder(_nearest_existing(folder)) as stage:
            yield stage
            _publish(stage, folder)
    except OSError as error:
        if isinstance(error, FileExistsError) and error.errno is None:
            raise  # our own refusal, which says all
        # A staged write inside another one has been reworded already, but with its temporary name.
        cause = error.__cause__ if isinstance(error.__cause__, OSError) else error
        reason = os.strerror(cause.errno) if cause.errno else str(cause)
        raise OSError(
            f"Cannot write {shown}: {reason}. Free some space or choose another place; "
            "earlier output is untouched."
        ) from cause


@contextmanager
def _scratch_folder(parent: Path) -> Iterator[Path]:
    stage = Path(tempfile.mkdtemp(prefix=DRAFT, dir=parent))
    # A killed process cannot clean up, so a shell waits for our end of a pipe to close and then does.
    with subprocess.Popen(
        ["/bin/sh", "-c", 'read -r line; command -p rm -rf -- "$0"', str(stage)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        start_new_session=True,
    ) as janitor:
        try:
            yield stage
        finally:
            shutil.rmtree(stage, ignore_errors=True)
            janitor.kill()


def _publish(stage: Path, folder: Path) -> None:
    files = sorted(stage.iterdir())
    for file in files:
        if (folder / file.name).is_dir():
            raise OSError(f"a folder named {file.name} is in the way")
        # Network file systems report a full disk only here.
        with file.open("rb") as written:
            os.fsync(written.fileno())
    with _uninterrupted():
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            file.replace(folder / file.name)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM, so that a set of files is never half old and half new."""
    held: list[int] = []
    with ExitStack() as handlers:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) is not None:
                    previous = signal.signal(number, lambda received, frame: held.append(received))
                    handlers.callback(signal.signal, number, previous)
        yield
    for received in held:
        signal.raise_signal(received)


def _nearest_existing(path: Path) -> Path:
    path = path.absolute()
    return next(folder for folder in (path, *path.parents) if folder.exists())

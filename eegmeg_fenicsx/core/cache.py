"""Files that spare later runs some work. Nothing here communicates.

Any number of jobs may share them and be killed: an entry appears whole, in one step, and ends in its
checksum. A cache that is damaged, full or read-only costs only time.
"""

import hashlib
import io
import os
import shutil
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
from numpy.typing import NDArray

DRAFT = ".eegmeg-partial-"
_ABANDONED_AFTER = 24 * 3600  # seconds
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    return Path(os.environ.get("EEGMEG_CACHE") or platformdirs.user_cache_dir("eegmeg-fenicsx"))


def cached_arrays(
    name: str, build: Callable[[], dict[str, Any]], *, compress: bool = False
) -> dict[str, NDArray[Any]]:
    """Return the arrays that are kept under this name, or build and keep them."""
    path = cache_folder() / f"{name}.npz"
    if (content := read_entry(path)) is not None:
        with np.load(io.BytesIO(content)) as stored:
            return dict(stored)
    arrays, buffer = build(), io.BytesIO()
    (np.savez_compressed if compress else np.savez)(buffer, **arrays)
    write_entry(path, buffer.getvalue())
    return arrays


def read_entry(path: Path) -> bytes | None:
    """Return what `write_entry` kept, or None if it is missing or damaged."""
    with suppress(OSError):
        stored = path.read_bytes()
        content = stored[:-_CHECKSUM_BYTES]
        if stored[-_CHECKSUM_BYTES:] == _checksum(path, content):
            return content
    return None


def write_entry(path: Path, content: bytes) -> None:
    with suppress(OSError):
        replace_file(path, content + _checksum(path, content))


def replace_file(path: Path, content: bytes) -> None:
    """Write a file in one step. Whoever has the old one open keeps it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    remove_abandoned_drafts(path.parent)
    draft = path.with_name(DRAFT + uuid.uuid4().hex)
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def remove_abandoned_drafts(folder: Path) -> None:
    """Remove what killed jobs left. A younger draft may belong to a job that still runs."""
    for draft in folder.glob(f"{DRAFT}*"):
        with suppress(OSError):  # another job may be doing the same
            if time.time() - draft.stat().st_mtime > _ABANDONED_AFTER:
                (shutil.rmtree if draft.is_dir() else os.unlink)(draft)


def _checksum(path: Path, content: bytes) -> bytes:
    """The name counts too, so that one entry cannot pass for another."""
    digest = hashlib.sha256(os.fsencode(path.name))
    digest.update(content)
    return digest.digest()

"""A check of a FIF file's chain of tags, which MNE follows blindly, even in a circle, and its header."""

import gzip
import shutil
import struct
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import mne

_HEADER = struct.Struct(">4i")  # kind, type, size of the data, position of the next tag
_FILE_ID, _BLOCK_START = 100, 104
_FOLLOWS = 0
_SMALL = 2**25  # bytes


def require_fif(path: Path) -> None:
    for _ in _blocks(path):
        pass


def read_header(path: Path) -> mne.Info:
    """Check the file and read its Info. MNE seeks back and forth, so a small .gz is unpacked first."""
    if path.suffix == ".gz" and path.stat().st_size < _SMALL:
        # Whatever goes wrong with the copy is left to the original, whose name the error then has.
        with suppress(Exception), tempfile.TemporaryDirectory() as folder:
            plain = Path(folder, path.stem)
            with gzip.open(path) as packed, plain.open("wb") as copy:
                shutil.copyfileobj(packed, copy)
            require_fif(plain)
            return mne.io.read_info(plain)
    require_fif(path)
    return mne.io.read_info(path)


def has_block(path: Path, kind: int) -> bool:
    return kind in _blocks(path)


def _blocks(path: Path) -> Iterator[int]:
    """Follow the tags, and yield the kind of each block."""
    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        if int.from_bytes(file.read(4)) != _FILE_ID:
            raise ValueError("it is not a FIF file")
        position, seen = 0, set()
        while position >= 0:
            file.seek(position)
            if len(header := file.read(_HEADER.size)) < _HEADER.size:
                return  # MNE reads what is there of a recording that was cut short
            kind, _, size, following = _HEADER.unpack(header)
            if size < 0 or position in seen:
                raise ValueError(f"it is damaged near byte {position:,}")
            if kind == _BLOCK_START:
                yield int.from_bytes(file.read(4))
            seen.add(position)
            position = position + _HEADER.size + size if following == _FOLLOWS else following

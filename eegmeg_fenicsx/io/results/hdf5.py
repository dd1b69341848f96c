"""The container of our HDF5 files: a common header, and arrays that are split across ranks.

A file begins with a line that gives the SHA-256 of all that follows, in the block that HDF5 leaves to its
users. HDF5's own checksums pass a chunk of zeros, and leave out the names and the metadata.
"""

import hashlib
import io
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from importlib import metadata as packages
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

import eegmeg_fenicsx
from eegmeg_fenicsx.anatomy.frames import Frames
from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.core.parallel import Comm, collectively
from eegmeg_fenicsx.io.atomic import PathLike, atomic_file
from eegmeg_fenicsx.io.json_file import to_json
from eegmeg_fenicsx.io.reading import FileError, reading

FORMAT = "eegmeg-fenicsx"
FORMAT_VERSION = 3
_BLOCK_BYTES = 2**25
_PACKED = {"compression": "gzip", "compression_opts": 1}
_SEAL, _SEAL_BYTES = b"eegmeg-fenicsx sha256 ", 512


def write_hdf5(
    path: PathLike,
    content: str,
    comm: Comm,
    *,
    whole: Mapping[str, NDArray[Any] | Sequence[str] | None],
    split: Mapping[str, NDArray[Any]],
    units: Mapping[str, str],
    metadata: Mapping[str, Any],
) -> None:
    """Write one file atomically. Collective.

    Args:
        content: What the file holds, such as "lead field".
        whole: Arrays or sequences of text, taken from rank 0. None is left out.
        split: Each rank's rows of arrays that are joined in rank order. They pass through rank 0 in
            small blocks, so no rank holds one whole.
        units: The unit of each array that has one.
        metadata: Values that JSON can hold. The header repeats the frame and the inputs.
    """
    with ExitStack() as stack:
        with collectively(comm):
            file = stack.enter_context(_created(path)) if comm.rank == 0 else None
            if file is not None:
                file.attrs.update(_header(content, metadata))
                for name, values in whole.items():
                    if values is not None:
                        file[name] = _storable(values)
        for name, rows in split.items():
            _write_rows(file, name, rows, comm)
        with collectively(comm):
            if file is not None:
                for name in units.keys() & file.keys():
                    file[name].attrs["unit"] = units[name]
            stack.close()


@contextmanager
def open_hdf5(path: PathLike, *contents: str, check: bool = True) -> Iterator[h5py.File]:
    """Open a file that holds one of `contents`. Not collective.

    The check reads the whole file. Leave it out only where another call has just made it.
    """
    what = f"an eegmeg {' or '.join(contents)} file"
    damaged = FileError(
        f"{path} is damaged, or was changed after it was written: its checksum does not match. "
        "Copy it or compute it again."
    )
    # One handle serves the check and the reading, since another job may replace the file.
    with reading(path, what) as found, found.open("rb") as raw, ExitStack() as stack:
        seal = raw.read(_SEAL_BYTES)
        if check and seal.startswith(_SEAL) and seal != _seal(raw):
            raise damaged
        file = stack.enter_context(h5py.File(raw, "r"))
        if file.attrs.get("format") != FORMAT:
            raise ValueError("another program wrote it")
        if file.userblock_size and not seal.startswith(_SEAL):
            raise damaged
        if (version := file.attrs["format_version"]) > FORMAT_VERSION:
            raise FileError(
                f"{path} has format version {version}, and this eegmeg-fenicsx reads up to "
                f"{FORMAT_VERSION}. Upgrade eegmeg-fenicsx."
            )
        if (content := file.attrs["content"]) not in contents:
            raise FileError(f"{path} holds '{content}', so it is not {what}. Give the right file.")
        yield file


def read_whole(file: h5py.File, name: str) -> Any:
    """Return an array, a tuple of text, or None for what was left out."""
    if name not in file:
        return None
    return tuple(file[name].asstr()[()]) if h5py.check_string_dtype(file[name].dtype) else file[name][()]


def read_metadata(file: h5py.File) -> dict[str, Any]:
    return json.loads(file.attrs["metadata"])


def package_versions() -> dict[str, str]:
    """Return the versions of the installed packages that results depend on."""
    versions = {FORMAT: eegmeg_fenicsx.__version__, "petsc": ".".join(map(str, PETSc.Sys.getVersion()))}
    for name in ("fenics-dolfinx", "dolfinx-solver-real", "gmsh", "mne", "numpy", "scipy"):
        with suppress(packages.PackageNotFoundError):
            versions[name] = packages.version(name)
    return versions


def _header(content: str, metadata: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "content": content,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "units": "SI",
        "frame": metadata.get("frame", "mesh"),
        "coordinates": Frames.from_json(metadata.get("frames")).own,
        "inputs": to_json(metadata.get("inputs", {})),
        "package_versions": to_json(package_versions()),
        "metadata": to_json(metadata),
    }


def _storable(values: NDArray[Any] | Sequence[str]) -> NDArray[Any]:
    array = np.asarray(values)
    return array.astype(h5py.string_dtype()) if array.dtype.kind == "U" else array


def _seal(raw: Any) -> bytes:
    raw.seek(_SEAL_BYTES)
    digest = hashlib.file_digest(raw, "sha256").hexdigest()
    return (_SEAL + digest.encode() + b"\n").ljust(_SEAL_BYTES, b"\0")


def _write_rows(file: h5py.File | None, name: str, rows: NDArray[Any], comm: Comm) -> None:
    offsets = np.cumsum([0, *comm.allgather(len(rows))])
    step = max(1, _BLOCK_BYTES // max(1, rows.itemsize * int(np.prod(rows.shape[1:]))))
    # Focal currents are nearly all zeros. Other numbers would hardly shrink, and take long to pack.
    packing = _PACKED if comm.allreduce(2 * np.count_nonzero(rows) - rows.size) < 0 else {}
    with collectively(comm):
        if file is not None:
            file.create_dataset(name, (offsets[-1], *rows.shape[1:]), rows.dtype, **packing)
    for rank in range(comm.size):
        for start in range(0, offsets[rank + 1] - offsets[rank], step):
            block = np.ascontiguousarray(rows[start : start + step]) if comm.rank == rank else None
            block = comm.gather(block)
            with collectively(comm):
                if file is not None:
                    first = offsets[rank] + start
                    file[name][first : first + len(block[rank])] = block[rank]


class _ForgivingFile(io.FileIO):
    """A file that keeps a failed write to itself, since HDF5 can crash once it has seen one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextmanager
def _created(path: PathLike) -> Iterator[h5py.File]:
    with atomic_file(path) as temporary, _ForgivingFile(temporary, "w+") as raw:
        with h5py.File(raw, "w", userblock_size=_SEAL_BYTES) as file:
            yield file
        seal = _seal(raw)
        raw.seek(0)
        raw.write(seal)
        if raw.failure is not None:
            raise raw.failure

"""Lead fields kept on disk under a digest of all that they were made from. Nothing here communicates."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import fields
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import eegmeg_fenicsx
from eegmeg_fenicsx.core.cache import cache_folder, remove_abandoned_drafts
from eegmeg_fenicsx.io.results.hdf5 import package_versions
from eegmeg_fenicsx.io.sensors.sensor_files import SensorFile
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions
from eegmeg_fenicsx.pipeline.heads.opening import head_inputs, is_template

_ROOM = 5e9  # bytes for all lead fields: about a hundred of the usual size
_NO_PART_IN_LEAD_FIELDS = (
    "cli",
    "viz",
    "inverse",
    *(f"pipeline/{it}" for it in ("data", "localize", "maps", "spikes", "study")),
)
_PARTS = ("the head", "the sensors", "the options or their files", "the software")
_CHANNEL_KEYS = ("ch_name", "kind", "coil_type", "coord_frame", "loc", "cal", "range", "unit")


def cache_path(head: Sequence[str], sensors: SensorFile, options: ForwardOptions) -> Path:
    """Return the file for this lead field. Any change to an input, or to the code, gives another."""
    named = {name: _resolved(getattr(options, name)) for name in ("trans", "mri", "positions")}
    named["sources"] = _resolved(options.sources_file()) or options.sources
    heads = list(head) if is_template(head) else list(map(_resolved, head))
    parts = (
        [heads, _files(head_inputs(head, options.mri))],
        _described(sensors),
        [vars(options) | named, _files(Path(it) for it in options.files() if isinstance(it, str))],
        _software(),
    )
    return cache_folder() / f"lead-{'-'.join(map(_digest, parts))}.h5"


def why_missing(path: Path) -> str:
    """Say what sets this lead field apart from the most similar one in the cache."""
    others = []
    with suppress(OSError):
        others = sorted(path.parent.glob("lead-*.h5"))
    differences = [
        [part for part, ours, theirs in zip(_PARTS, _digests(path), digests, strict=True) if ours != theirs]
        for digests in map(_digests, others)
        if len(digests) == len(_PARTS)
    ]
    if nearest := min(filter(None, differences), key=len, default=None):
        return f"the most similar one in {path.parent} differs in {' and in '.join(nearest)}"
    return f"{path.parent} holds none yet"


def mark_as_used(path: Path) -> None:
    """Make this the newest lead field, and remove the oldest ones if there is no room for them."""
    with suppress(OSError):  # another job may be doing the same
        remove_abandoned_drafts(path.parent)
        os.utime(path)
        files = sorted(path.parent.glob("lead-*.h5"), key=lambda file: -file.stat().st_mtime)
        for file, taken in zip(files, np.cumsum([file.stat().st_size for file in files]), strict=True):
            if taken > _ROOM and file != path:
                file.unlink()


def _digests(path: Path) -> list[str]:
    return path.stem.split("-")[1:]


def _files(paths: Iterable[Path]) -> list[Any]:
    """The paths count too, since a lead field points to its head's MRI and parcellation."""
    return [(_resolved(str(path)), _content(path)) for path in paths]


def _resolved(given: Any) -> Any:
    """Give a file one name, from whichever folder it is reached."""
    return str(Path(given).resolve()) if isinstance(given, str) and Path(given).exists() else given


def _described(sensors: SensorFile) -> dict[str, Any]:
    """Leave out what differs between recordings with the same sensors, such as dates and bad channels."""
    return {
        **{field.name: getattr(sensors, field.name) for field in fields(sensors)},
        "label": None,
        "frames": sensors.frames.to_json(),
        "info": [[channel[key] for key in _CHANNEL_KEYS] for channel in sensors.info["chs"]],
        **{key: sensors.info.get(key) for key in ("dig", "comps", "dev_head_t", "ctf_head_t")},
    }


def _software() -> list[Any]:
    package = Path(eegmeg_fenicsx.__file__).parent
    modules = sorted(
        path
        for path in package.rglob("*.py")
        if not path.relative_to(package).as_posix().startswith(_NO_PART_IN_LEAD_FIELDS)
    )
    return [package_versions(), metadata.version("nilearn"), [_content(path) for path in modules]]


def _content(path: Path) -> str | None:
    """None stands for a montage's name, and for a file whose fault its reader will name."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _digest(value: Any) -> str:
    _add(digest := hashlib.sha256(), value)
    return digest.hexdigest()[:16]


def _add(digest: Any, value: Any) -> None:
    """Feed nested values to a digest. `repr` alone would round and shorten the arrays."""
    if isinstance(value, dict):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, list | tuple):
        digest.update(b"[")
        for item in value:
            _add(digest, item)
        digest.update(b"]")
    elif isinstance(value, np.ndarray):
        if value.dtype.kind == "f":  # the same cap, placed twice, differs in the last bits of its zeros
            value = np.where(np.abs(value) < 1e-15, 0, value)
        digest.update(f"{value.shape}{value.dtype}".encode() + value.tobytes())
    else:
        digest.update(f"{value!r},".encode(errors="backslashreplace"))

"""Who is done, and from which inputs. Each person has a file of their own. Nothing here communicates."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eegmeg_fenicsx.core.cache import replace_file
from eegmeg_fenicsx.io.json_file import to_json
from eegmeg_fenicsx.io.recordings import bids
from eegmeg_fenicsx.pipeline.study.people import entity

_STATUS, RECORDS = "study.json", "currents.npz"
_COMPANIONS = (".eeg", ".vmrk", ".dat", ".fdt", ".mrk", ".elp", ".hsp", ".dpa", ".dpo", ".ceo", ".cef")
_SIDECARS = ("_channels", "_events", "_electrodes", "_coordsystem", "_eeg", "_meg", "_markers", "_headshape")


@dataclass(frozen=True)
class Ledger:
    """The entry of the person whose `folder` this is, for work with these `choices` on these `inputs`."""

    folder: Path
    choices: Mapping[str, Any]
    inputs: tuple[Path, ...]

    def entry(self) -> dict[str, Any] | None:
        """Return what `close` kept, unless an input or a choice has changed, or an output is gone."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            entry = json.loads((self.folder / _STATUS).read_text("utf-8"))
            outputs = {str(self.folder / name): stamp for name, stamp in entry["outputs"].items()}
            if (
                entry["choices"] == json.loads(to_json(self.choices))
                and _digests(stamps(self.inputs, entry["inputs"])) == _digests(entry["inputs"])
                and _digests(stamps(map(Path, outputs), outputs)) == _digests(outputs)
            ):
                return dict(entry)
        return None

    def open(self) -> dict[str, list[Any]]:
        """Forget the person's entry, and return their inputs' stamps from before the work."""
        (self.folder / _STATUS).unlink(missing_ok=True)
        return stamps(self.inputs, {})

    def close(self, inputs: Mapping[str, Any], outputs: Iterable[Path], **outcome: Any) -> None:
        written = {str(Path(name).relative_to(self.folder)): it for name, it in stamps(outputs, {}).items()}
        entry = {**outcome, "choices": self.choices, "inputs": inputs, "outputs": written}
        replace_file(self.folder / _STATUS, to_json(entry, indent=2).encode())


def stamps(paths: Iterable[Path], known: Mapping[str, list[Any]]) -> dict[str, list[Any]]:
    """Return each file's size, time and checksum. One that has kept its size and time is not read again."""
    found: dict[str, list[Any]] = {}
    for path in paths:
        try:
            state = path.stat()
            stamp = known.get(str(path), [None] * 3)
            if stamp[:2] != [state.st_size, state.st_mtime_ns]:
                with path.open("rb") as file:
                    stamp = [
                        state.st_size,
                        state.st_mtime_ns,
                        hashlib.file_digest(file, "sha256").hexdigest(),
                    ]
        except OSError:
            stamp = [None] * 3  # its reader will name the fault
        found[str(path)] = stamp
    return found


def files_of(recording: Path, root: Path | None) -> Iterator[Path]:
    """Yield the files that reading a recording may open."""
    yield from sorted(filter(Path.is_file, recording.rglob("*"))) if recording.is_dir() else [recording]
    yield from filter(Path.is_file, map(recording.with_suffix, _COMPANIONS))
    first, _, rest = recording.name.partition("_split-")
    parts = f"{first}_split-*_{rest.partition('_')[2]}" if rest else f"{recording.stem}-[1-9]*.fif"
    yield from (each for each in sorted(recording.parent.iterdir()) if each.match(parts))
    if root is not None and bids.is_recording(recording):
        for folder in (each for each in recording.parents if each.is_relative_to(root)):
            for path in sorted(filter(Path.is_file, folder.iterdir())):
                is_sidecar = f"_{path.stem}".endswith(_SIDECARS) and not bids.is_recording(path)
                if is_sidecar and entity(path, "task") in (None, entity(recording, "task")):
                    yield path


def _digests(stamped: Mapping[str, list[Any]]) -> dict[str, Any]:
    return {name: stamp[2] for name, stamp in stamped.items()}

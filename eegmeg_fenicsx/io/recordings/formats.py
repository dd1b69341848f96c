"""Choose a recording's reader. MNE's own choice misses some formats, and crashes on one."""

import gzip
import shutil
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import mne
from mne.io.constants import FIFF

from eegmeg_fenicsx.io.fif import has_block, require_fif
from eegmeg_fenicsx.io.reading import FileError, suffix
from eegmeg_fenicsx.io.recordings import ctf, eeg_systems, eeglab, egi, fieldtrip, meg_systems
from eegmeg_fenicsx.io.recordings.contents import Contents

# Files that a user may take for the recording, and the endings of the file that describes them.
_HEADERS = {
    ".eeg": ".vhdr",
    ".vmrk": ".vhdr",
    ".seg": ".vhdr",
    ".avg": ".vhdr",
    ".fdt": ".set",
    ".head": ".data",
}
_CURRY = (".cdt", ".dap", ".rs3", ".dpa", ".dpo", ".cef", ".ceo")


def read(path: Path, markers: Sequence[Path]) -> Contents:
    path = _main_file(path)
    kind = suffix(path)
    if kind in (".con", ".sqd"):
        return meg_systems.read_kit(path, markers)
    if markers:
        raise FileError(
            f"{path} is not KIT's .con or .sqd file, so it takes no markers. Leave out --markers."
        )
    readers = {
        ".fif": _read_fif,
        ".ds": ctf.read,
        ".mff": egi.read_mff,
        ".raw": lambda path: Contents(raw=mne.io.read_raw_egi(path)),
        ".mat": fieldtrip.read,
        ".set": eeglab.read,
        ".vhdr": eeg_systems.read_brainvision,
        ".cnt": eeg_systems.read_cnt,
        ".avr": eeg_systems.read_besa,
        ".mul": eeg_systems.read_besa,
        ".data": lambda path: Contents(raw=mne.io.read_raw_nicolet(path, "eeg")),
    }
    if kind in readers:
        return readers[kind](path)
    if kind in _CURRY or (kind == ".dat" and path.with_suffix(".dap").exists()):
        return eeg_systems.read_curry(path)
    if path.name.endswith("_meg.bin"):
        return meg_systems.read_fil(path)
    if data := meg_systems.find_bti_data(path):
        return meg_systems.read_bti(data)
    try:
        return Contents(raw=mne.io.read_raw(path))
    except ValueError as error:
        if not str(error).startswith("Unsupported file type") or "Try reading" in str(error):
            raise
    what = "folders of this kind" if path.is_dir() else f"recordings that end with '{path.suffix}'"
    raise FileError(
        f"Cannot read {path}: MNE reads no {what}. Give the recording itself, or export it as FIF or EDF."
    )


def _main_file(path: Path) -> Path:
    if suffix(path) in (".meg4", ".res4") and suffix(path.absolute().parent) == ".ds":
        return path.absolute().parent
    if suffix(path) in _HEADERS and path.with_suffix(_HEADERS[suffix(path)]).exists():
        return path.with_suffix(_HEADERS[suffix(path)])
    return path


def _read_fif(path: Path) -> Contents:
    require_fif(path)
    for read in (_read_averages, _read_epochs, _read_raw):
        try:
            return read(path)
        except ValueError as error:
            if not str(error).startswith(("Could not find", "No raw data")):
                raise
    raise ValueError("it holds no evoked, epoched or continuous data")


def _read_averages(path: Path) -> Contents:
    with TemporaryDirectory() as folder:
        # MNE seeks backwards, and gzip then starts again from the beginning, which takes ten times as long.
        if path.suffix == ".gz" and has_block(path, FIFF.FIFFB_EVOKED):
            with gzip.open(path) as packed, (path := Path(folder, "unpacked-ave.fif")).open("wb") as plain:
                shutil.copyfileobj(packed, plain)
        averages = mne.read_evokeds(path, proj=False, allow_maxshield="yes")
    if not averages:
        raise ValueError("Could not find evoked data")
    return Contents([each for each in averages if each.kind == "average"] or averages)


def _read_epochs(path: Path) -> Contents:
    epochs = mne.read_epochs(path, proj=False, preload=False)
    return Contents(epochs=epochs, codes=epochs.event_id)


def _read_raw(path: Path) -> Contents:
    return Contents(raw=mne.io.read_raw_fif(path, allow_maxshield="yes"))

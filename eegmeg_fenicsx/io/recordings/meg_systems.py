"""KIT, BTi and FIL's OPMs, which keep the head's position in other files than the data."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from eegmeg_fenicsx.anatomy.frames import Frames
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.reading import FileError, reading, suffix
from eegmeg_fenicsx.io.recordings.contents import Contents
from eegmeg_fenicsx.io.sensors.info_points import kit_coil_misfit, points_of

_MARKERS, _POINTS, _SHAPE = "marker coils (.mrk)", "digitized fiducials and coils (.elp)", "head shape (.hsp)"
# Words in a file's name that say what it is, and not whose.
_ROLE_WORDS = re.compile(
    r"(markers?|mrk|coreg|pre|post|ini|final|before|after)\d?|elp|hsp|hs|points|head(shape)?|surface|acq-\w+"
)
# Coils that were digitized well fit within 5 mm. Coils in another order are several centimetres off.
_DOUBTFUL_FIT, _WRONG_FIT = 0.007, 0.030
_BTI_DATA = re.compile(r"h?[ce],rf.*")


def read_kit(path: Path, given: Sequence[Path]) -> Contents:
    """Take the head's position from the given files, else from the recording, else from files beside it."""
    contents = _kit_contents(path)
    info = contents.parts()[0].info
    if info["dig"] and not given:
        return contents
    files = _kit_files(path, given)
    if missing := [role for role in (_MARKERS, _POINTS) if not files[role]]:
        if given:
            raise FileError(f"{path} also needs its {missing[0]}. Give that file with another --markers.")
        info["dev_head_t"] = None  # MNE's identity would put the head in a wrong place
        return contents
    used = ", ".join(str(file) for group in files.values() for file in group)
    with reading(path, f"a recording with {used}", "Give the right files with --markers."):
        shape = files[_SHAPE][0] if files[_SHAPE] else np.empty((0, 3))
        contents = _kit_contents(path, mrk=files[_MARKERS], elp=files[_POINTS][0], hsp=shape)
    misfit = kit_coil_misfit(contents.parts()[0].info)
    found = f"{path}: the head's position is from {used}, whose coils agree within {1e3 * misfit:.1f} mm."
    if misfit > _WRONG_FIT:
        raise FileError(f"{found} That is too poor. Give this session's files with --markers.")
    if misfit > _DOUBTFUL_FIT:
        warn(f"{found} That is poor, so check that they are this session's.")
    else:
        log.info(found)
    return contents


def _kit_contents(path: Path, **digitization: Any) -> Contents:
    from mne.io.kit.kit import KIT, get_kit_info

    header = get_kit_info(path, allow_unknown_format=False)[1]
    if header["acq_type"] == KIT.CONTINUOUS:
        return Contents(raw=mne.io.read_raw_kit(path, **digitization))
    if header["acq_type"] != KIT.EPOCHS:
        raise FileError(
            f"{path} is a KIT average, which MNE does not read. Give the continuous data or trials."
        )
    events = np.array([[trial * header["frame_length"], 0, 1] for trial in range(header["n_epochs"])])
    epochs = mne.read_epochs_kit(path, events, {"trials": 1}, **digitization)
    return Contents(epochs=epochs.shift_time(-header["pretrigger_length"] / header["sfreq"], relative=False))


def _kit_files(path: Path, given: Sequence[Path]) -> dict[str, list[Path]]:
    files: dict[str, list[Path]] = {_MARKERS: [], _POINTS: [], _SHAPE: []}
    for file in given:
        with reading(file, "a file of KIT's markers, points or head shape"):
            if (role := _role(file, given=True)) is None:
                raise FileError(
                    f"{file} is none of KIT's .mrk, .sqd, .elp, .hsp and .txt files. Leave it out."
                )
        files[role].append(file)
    own = set(_words(path))
    beside = [
        file for file in sorted(path.parent.iterdir()) if file != path and not file.name.startswith(".")
    ]
    for role, most in ((_MARKERS, 2), (_POINTS, 1), (_SHAPE, 1)):  # markers are measured before and after
        if not files[role]:
            fitting = [file for file in beside if _role(file) == role and set(_words(file)) <= own]
            closest = max((len(_words(file)) for file in fitting), default=0)
            fitting = [file for file in fitting if len(_words(file)) == closest]
            files[role] = fitting if len(fitting) <= most else []
        elif role != _MARKERS and len(files[role]) > 1:
            raise FileError(f"{files[role][0]} and {files[role][1]} both hold the {role}. Give only one.")
    return files


def _words(path: Path) -> list[str]:
    """Return the parts of a file's name that tell the person and the run."""
    parts = [part for part in re.split(r"[_\s.]+", path.stem.lower()) if not _ROLE_WORDS.fullmatch(part)]
    words = [
        word
        for part in parts
        for word in ([part] if re.match(r"(sub|ses|task|run)-", part) else part.split("-"))
    ]
    return [word for word in words if not _ROLE_WORDS.fullmatch(word)]


def _role(path: Path, *, given: bool = False) -> str | None:
    name, kind = path.stem.lower(), suffix(path)
    if kind == ".mrk" or (kind == ".sqd" and (given or re.search(r"marker|mrk|coreg", name))):
        return _MARKERS
    if kind == ".txt" and (given or re.search(r"elp|hsp|points|head|surface|hs$", name)):
        count = sum(
            bool(re.match(r"\s*-?\d", line)) for line in path.read_text(errors="replace").splitlines()
        )
        return {5: _MARKERS, 8: _POINTS}.get(count, _SHAPE)
    return {".elp": _POINTS, ".hsp": _SHAPE}.get(kind)


def find_bti_data(path: Path) -> Path | None:
    """Return the data file, such as c,rfDC, if `path` is one or a folder with one."""
    if not path.is_dir():
        return (
            path
            if _BTI_DATA.fullmatch(path.name) or (not path.suffix and (path.parent / "config").is_file())
            else None
        )
    found = sorted(file for file in path.iterdir() if _BTI_DATA.fullmatch(file.name))
    if len(found) > 1:
        raise FileError(f"{path} has several BTi recordings. Give one of them, such as {found[0]}.")
    return found[0] if found else None


def read_bti(path: Path) -> Contents:
    # MNE would prefer files of these names in the working folder.
    config, shape = (path.absolute().parent / name for name in ("config", "hs_file"))
    if not config.is_file():
        raise FileError(
            f"{path} is a BTi recording, which needs its file 'config'. Put that in the same folder."
        )
    raw = mne.io.read_raw_bti(path, config, shape if shape.is_file() else None)
    if not shape.is_file():
        raw.info["dev_head_t"] = None
    return Contents(raw=raw)


def read_fil(path: Path) -> Contents:
    raw = mne.io.read_raw_fil(path)
    if raw.info["dig"]:
        for point in raw.info["dig"]:
            point["coord_frame"] = FIFF.FIFFV_COORD_HEAD  # MNE has moved them there, but not said so
        return Contents(raw=raw)
    warn(f"{path} has no coordsystem.json with fiducials, so the frame of its sensors is unknown.")
    return Contents(raw=raw, points=replace(points_of(raw.info, str(path)), frames=Frames()))

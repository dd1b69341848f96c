"""BrainVision, BESA, Neuroscan, ANT and Curry, where MNE's readers need help."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import mne
import numpy as np
from mne.io.constants import FIFF

from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.recordings.contents import Contents
from eegmeg_fenicsx.io.recordings.trials import end_to_end, named_trials
from eegmeg_fenicsx.io.sensors import info_points
from eegmeg_fenicsx.io.sensors.digitization import Digitization
from eegmeg_fenicsx.io.sensors.position_files import read_positions


def read_brainvision(path: Path) -> Contents:
    """Analyzer exports segments and averages end to end, each with a marker "Time 0"."""
    raw, header = mne.io.read_raw_brainvision(path), path.read_text(errors="replace")
    samples = int(_setting(header, "SegmentDataPoints") or 0)
    onsets = np.round(raw.annotations.onset * raw.info["sfreq"]).astype(int)
    zeros = onsets[[name.startswith("Time 0") for name in raw.annotations.description]]
    averaged = _setting(header, "Averaged").upper() == "YES"
    if not averaged and not (samples and len(zeros)):
        return Contents(raw=raw)
    start = -zeros[0] / raw.info["sfreq"] if len(zeros) else 0
    if averaged:
        count = int(_setting(header, "AveragedSegments") or 1)
        return Contents([mne.EvokedArray(raw.get_data(), raw.info, start, path.stem, count)])
    names = [str(name) for name in raw.annotations.description]
    at_zero = {onset: name for onset, name in zip(onsets, names, strict=True) if name.startswith("Stimulus")}
    bad = {
        onset // samples for onset, name in zip(onsets, names, strict=True) if name.lower().startswith("bad")
    }
    good = [trial for trial in range(raw.n_times // samples) if trial not in bad]
    conditions = [at_zero.get(zeros[0] + trial * samples, "segments") for trial in good]
    return Contents(epochs=named_trials(end_to_end(raw, samples, good), raw.info, start, samples, conditions))


def read_besa(path: Path) -> Contents:
    average = mne.read_evoked_besa(path)
    average.comment = average.comment or path.stem
    if (angles := path.with_suffix(".elp")).is_file():
        points = info_points.give_positions(average.info, str(path), read_positions(angles))
        return Contents([average], points=points)
    return Contents([average])


def read_cnt(path: Path) -> Contents:
    """Neuroscan and ANT share the ending, and ANT's library ends the process on Neuroscan's files."""
    with path.open("rb") as file:
        start = file.read(12)
    if start.startswith((b"RIFF", b"RF64")):
        return _read_ant(
            path, int.from_bytes(start[4:8] if start.startswith(b"RIFF") else start[4:], "little")
        )
    try:
        raw = mne.io.read_raw_cnt(path)
    except RuntimeError as error:
        if "bytes per sample" not in str(error):
            raise
        raw = _read_neuroscan_of_unknown_width(path)
    # MNE makes up positions from where the channels were drawn on the screen.
    info_points.set_points(raw.info, Digitization(str(path), {}))
    return Contents(raw=raw)


def _read_ant(path: Path, stated_size: int) -> Contents:
    if not 0 < stated_size <= path.stat().st_size:
        raise ValueError("it was cut short, or not closed when the recording ended")
    # antio also crashes on the date of birth of a file that has no personal data. We need none.
    with patch("antio.parser.read_subject_info", return_value=("", "", 0, None)):
        return Contents(raw=mne.io.read_raw_ant(path))


def _read_neuroscan_of_unknown_width(path: Path) -> mne.io.BaseRaw:
    """Read as 16 bits, 32-bit samples alternate between two channels, so every second one is more alike."""
    raw = mne.io.read_raw_cnt(path, data_format="int16", recompute_n_samples=True)
    data = raw.get_data(stop=min(raw.n_times, 5000))
    next_one, next_but_one = (np.abs(data[:, lag:] - data[:, :-lag]).mean() for lag in (1, 2))
    bits = 32 if next_one > 1.1 * next_but_one else 16
    warn(f"{path} does not say how wide its samples are. By their course they have {bits} bits.")
    return mne.io.read_raw_cnt(path, data_format="int32", recompute_n_samples=True) if bits == 32 else raw


def read_curry(path: Path) -> Contents:
    """MNE starts Curry's trials at time zero, and refuses its averages."""
    import curryreader
    from mne.io.curry.curry import RawCurry

    with _root_logger_kept():
        try:
            raw = RawCurry(path)
        except IndexError:  # given fiducials, MNE looks for head coils, which EEG does not have
            with patch("mne.io.curry.curry._make_trans_dig"):
                raw = RawCurry(path)
        data_file = Path(raw.filenames[0])
        headers = [data_file.with_suffix(ending) for ending in (".cdt.dpa", ".cdt.dpo", ".dap")]
        header = next(file for file in headers if file.exists()).read_text(errors="replace")
        trials = int(_setting(header, "NumTrials") or 1)
        start = 1e-6 * float(_setting(header, "TriggerOffsetUsec") or 0)
        stored = (
            curryreader.read(str(data_file), plotdata=0, verbosity=1) if trials > 1 or start < 0 else None
        )
    _mend_curry_positions(raw.info, path)
    if stored is None:
        return Contents(raw=raw)
    samples = raw.n_times // trials
    read = end_to_end(raw, samples, range(trials))
    if len(stored["epochinfo"]) != trials:
        return Contents(epochs=named_trials(read, raw.info, start, samples, ["trials"] * trials))
    counts, _, codes, accepted = np.array(stored["epochinfo"], int).T[:4]
    names = [str(code) for code in codes]
    if (counts > 1).any():
        averages = zip(map(read, range(trials)), names, counts.tolist(), strict=True)
        return Contents(
            [mne.EvokedArray(each, raw.info, start, name, count) for each, name, count in averages]
        )
    good = np.flatnonzero(accepted)
    names = [names[trial] for trial in good]
    return Contents(epochs=named_trials(end_to_end(raw, samples, good), raw.info, start, samples, names))


def _mend_curry_positions(info: mne.Info, path: Path) -> None:
    points = info_points.points_of(info, str(path))
    if (
        info["dev_head_t"] is not None
    ):  # MNE took the digitized points to the head frame, but not the channels
        digitized = [point["r"] for point in info["dig"] if point["kind"] == FIFF.FIFFV_POINT_EEG]
        for channel, position in zip(info_points.channels(info, "eeg"), digitized, strict=True):
            channel["loc"][:3] = position
    elif points.electrodes and (points.fiducials is None or info_points.are_made_up(points.fiducials)):
        log.info(f"{path}: Curry's x points left and its y back, so the axes are turned to RAS.")
        turned = {name: position * [-1, -1, 1] for name, position in points.electrodes.items()}
        info_points.set_points(
            info, replace(points, electrodes=turned, head_shape=points.head_shape * [-1, -1, 1])
        )


def _setting(header: str, key: str) -> str:
    match = re.search(rf"^\s*{key}\s*=[ \t]*(\S*)", header, re.MULTILINE)
    return match[1] if match else ""


@contextmanager
def _root_logger_kept() -> Iterator[None]:
    """curryreader configures the program's logging, unless that has a handler already."""
    handler = logging.NullHandler()
    logging.root.addHandler(handler)
    try:
        yield
    finally:
        logging.root.removeHandler(handler)

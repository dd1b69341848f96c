"""EGI's .mff folders: continuous, segmented or averaged. MNE starts every average at time zero."""

from pathlib import Path

import mne
import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.io.recordings.contents import Contents
from eegmeg_fenicsx.io.recordings.trials import named_trials

_MICRO = 1e-6  # the file's times are in microseconds, and its samples in microvolts


def read_mff(path: Path) -> Contents:
    if not (path / "categories.xml").exists():
        return Contents(raw=mne.io.read_raw_egi(path))
    from mffpy import Reader

    reader = Reader(str(path))
    positions = {epoch.beginTime: index for index, epoch in enumerate(reader.epochs)}
    segments = [
        (name, positions[segment["beginTime"]], segment)
        for name, category in reader.categories.categories.items()
        for segment in category
        if segment["status"] != "bad"
    ]
    if not segments:
        raise ValueError("every segment is marked as bad")
    if all("#seg" in segment.get("keys", {}) or segment.get("name") == "Average" for *_, segment in segments):
        names = [name for name, *_ in segments]
        return Contents([_average(path, *each, shared=names.count(each[0]) > 1) for each in segments])
    info = mne.read_evokeds_mff(path, segments[0][1]).info
    if len(starts := {_start(segment) for *_, segment in segments}) > 1:
        raise ValueError("its segments start at different times before their events")
    stored = [reader.epochs[index] for _, index, _ in segments]

    def read(trial: int) -> Floats:
        block = reader.get_physical_samples_from_epoch(stored[trial])
        return _MICRO * np.vstack(
            [block[kind][0] for kind in ("EEG", "PNSData") if kind in block], dtype=float
        )

    if len({each.endTime - each.beginTime for each in stored}) > 1:
        raise ValueError("its segments differ in length")
    bad = np.concatenate([_bad_channels(segment) for *_, segment in segments]).astype(int)
    info["bads"] = [info["ch_names"][number - 1] for number in np.unique(bad)]
    names = [name for name, *_ in segments]
    return Contents(epochs=named_trials(read, info, starts.pop(), read(0).shape[1], names))


def _start(segment: dict) -> float:
    return _MICRO * (segment["beginTime"] - segment["evtBegin"])


def _bad_channels(segment: dict) -> list[int]:
    entries = [each for each in segment.get("channelStatus") or () if each["exclusion"] == "badChannels"]
    return [number for each in entries if each["signalBin"] == 1 for number in each["channels"]]


def _average(path: Path, name: str, index: int, segment: dict, *, shared: bool) -> mne.Evoked:
    """A category is `shared` by several people's averages in a group's file."""
    read = mne.read_evokeds_mff(path, index)
    keys = {key: value["data"] for key, value in segment.get("keys", {}).items()}
    read.info["bads"] = [read.ch_names[number - 1] for number in _bad_channels(segment)]
    name = f"{name}/{keys.get('subj', index)}" if shared else name
    return mne.EvokedArray(read.data, read.info, _start(segment), name, int(keys.get("#seg", 1)))

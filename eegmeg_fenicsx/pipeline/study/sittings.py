"""A person's runs, joined wherever the sensors stayed in place. Nothing here communicates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.io.reading import FileError
from eegmeg_fenicsx.io.recordings.conditions import Condition
from eegmeg_fenicsx.io.recordings.recording import Recording
from eegmeg_fenicsx.io.recordings.times import OpenSpan
from eegmeg_fenicsx.io.recordings.trials import StreamedTrials

_SAME_PLACE = 0.005  # metres; about what a head moves within one run


@dataclass(frozen=True, eq=False)
class Sitting:
    """Some runs, as one recording."""

    recording: Recording
    files: tuple[Path, ...]


def sittings_of(
    runs: Sequence[Recording], conditions: Sequence[str], spans: Sequence[OpenSpan | None]
) -> list[Sitting]:
    """Pool the trials or averages of runs with the same sensors and cleaning, and leave others apart."""
    groups: list[list[Recording]] = []
    for run in runs:
        poolable = conditions or run.kind != "continuous"
        alike = next((group for group in groups if poolable and _alike(group[0], run)), None)
        if alike is None:
            groups.append([run])
        else:
            alike.append(run)
    return [
        Sitting(
            group[0] if len(group) == 1 else _pooled(group, conditions, spans),
            tuple(Path(run.path) for run in group),
        )
        for group in groups
    ]


def _alike(first: Recording, second: Recording) -> bool:
    one, other = first.info, second.info
    if first.kind != second.kind or first.contents.ica or second.contents.ica:
        return False
    if any(one[key] != other[key] for key in ("ch_names", "sfreq", "projs", "custom_ref_applied")):
        return False
    same_grade = one.compensation_grade == other.compensation_grade
    return same_grade and np.allclose(_places(one), _places(other), 0, _SAME_PLACE, equal_nan=True)


def _places(info: mne.Info) -> Floats:
    places = np.array([channel["loc"][:3] for channel in info["chs"]])
    if len(coils := mne.pick_types(info, meg=True, exclude=[])) and info["dev_head_t"] is not None:
        places[coils] = transformed(info["dev_head_t"]["trans"], places[coils])
    return places


def _pooled(runs: list[Recording], conditions: Sequence[str], spans: Sequence[OpenSpan | None]) -> Recording:
    """A run may lack a condition, as where each has its own. All are cut to the times that they share."""
    ends = [[end for end in span or () if end is not None] for span in spans]
    to_cover = [(each[0], each[-1]) if each else None for each in ends]
    taken: dict[str | None, list[Condition]] = {name: [] for name in conditions} or {None: []}
    for run in runs:
        held = [name for name in taken if name is None or run.has(name)] or list(taken)
        for name, condition in zip(held, run.take_several(held, to_cover), strict=True):
            taken[name].append(condition)
    if lacking := [name for name, parts in taken.items() if not parts]:
        runs[0].take(lacking[0])  # refuses it, and lists what there is
    named = {name or parts[0].label: parts for name, parts in taken.items()}
    averages = [part.average for parts in named.values() for part in parts]
    start, end = max(each.times[0] for each in averages), min(each.times[-1] for each in averages)
    if not start < end:
        raise FileError(f"The epochs of {runs[0].path} and of its other runs have no time in common.")
    bads = sorted({name for run in runs for name in run.info["bads"]})
    contents: dict[str, Any] = {"averages": (), "epochs": None, "raw": None, "noise": None}
    if runs[0].kind == "averages":
        contents["averages"] = [_mean(name, parts, start, end, bads) for name, parts in named.items()]
    else:
        contents["epochs"] = _joined(named, start, end, bads)
        contents["codes"] = {name: int(name) for name in named if name.isdecimal()}
    pooled = replace(runs[0].contents, **contents)
    return replace(runs[0], info=pooled.parts()[0].info, contents=pooled)


def _mean(name: str, parts: list[Condition], start: float, end: float, bads: list[str]) -> mne.Evoked:
    averages = [part.average.copy().crop(start, end, verbose="error") for part in parts]
    mean = mne.combine_evoked(averages, "nave")
    mean.comment, mean.info["bads"] = name, bads
    return mean


def _joined(named: dict[str, list[Condition]], start: float, end: float, bads: list[str]) -> mne.BaseEpochs:
    codes = {name: code for code, name in enumerate(named, 1)}
    rows: list[tuple[Any, int, int]] = [
        (part.trials, row, codes[name])
        for name, parts in named.items()
        for part in parts
        for row in range(len(part.trials or ()))
    ]
    first = rows[0][0]
    low, high = first.time_as_index([start, end], use_rounding=True)
    times = first.times[low : high + 1]

    def read(trial: int) -> Floats:
        trials, row, _ = rows[trial]
        values = trials.get_data(item=slice(row, row + 1), verbose="error")[0]
        return values[:, int(np.abs(trials.times - times[0]).argmin()) :][:, : len(times)]

    events = np.array([[len(times) * number, 0, code] for number, (_, _, code) in enumerate(rows)])
    joined = StreamedTrials(read, first.info.copy(), times, events, codes)
    joined.info["bads"], joined.baseline = bads, first.baseline
    return joined

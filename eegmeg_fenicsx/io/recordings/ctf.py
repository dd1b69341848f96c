"""CTF's .ds folders. MNE puts their trials end to end, even if those are averages."""

import re
import struct
from pathlib import Path

import mne
import numpy as np

from eegmeg_fenicsx.io.recordings.contents import Contents
from eegmeg_fenicsx.io.recordings.trials import end_to_end, named_trials

# In the .res4 file: trials averaged, samples of a trial, trials, and samples before the trigger.
_HEADER = struct.Struct(">776xh510xi20xh2xi")
_NOT_RESPONSES = {"plusminus", "stddev", "variance", "stderr"}


def read(path: Path) -> Contents:
    raw = mne.io.read_raw_ctf(path)
    with (path / f"{path.stem}.res4").open("rb") as file:
        averaged, samples, _, before = _HEADER.unpack(file.read(_HEADER.size))
    count, start = raw.n_times // samples, -before / raw.info["sfreq"]
    classes = _classes(path / "ClassFile.cls")
    of_trial = [[name for name, trials in classes.items() if trial in trials] for trial in range(count)]
    good = [
        trial for trial, names in enumerate(of_trial) if not any(n.lower().startswith("bad") for n in names)
    ]
    if averaged > 1 or classes.get("Average"):
        data = list(map(end_to_end(raw, samples, range(count)), range(count)))
        responses = [trial for trial in good if not _NOT_RESPONSES & set(map(str.lower, of_trial[trial]))]
        # Without classes, the average is first; the plus-minus average and the deviation follow it.
        responses = [trial for trial in responses if of_trial[trial]] or [0]
        nave = max(averaged, 1)
        averages = [
            mne.EvokedArray(data[trial], raw.info, start, _name(of_trial[trial], "Average"), nave)
            for trial in responses
        ]
        cancelled = [trial for trial in good if "plusminus" in map(str.lower, of_trial[trial])]
        if len(averages) == len(cancelled) == 1 and data[cancelled[0]].any():
            return Contents(
                averages, noise=mne.EvokedArray(data[cancelled[0]], raw.info, 0, "plus-minus", nave)
            )
        return Contents(averages)
    length = samples / raw.info["sfreq"]
    for trial in sorted(set(range(count)) - set(good)):
        raw.annotations.append(trial * length, length - 1 / raw.info["sfreq"], "BAD trial")
    if before == 0 or count == 1:
        return Contents(raw=raw)  # continuous data are also stored as trials, but with no gaps between them
    if not good:
        raise ValueError("every trial is marked as bad")
    raw.annotations.append(length * np.arange(1, count), 0, "EDGE boundary")
    names = [_name(of_trial[trial], "trials") for trial in good]
    return Contents(
        epochs=named_trials(end_to_end(raw, samples, good), raw.info, start, samples, names), raw=raw
    )


def _name(classes: list[str], default: str) -> str:
    return "/".join(name for name in classes if name != default) or default


def _classes(path: Path) -> dict[str, set[int]]:
    """Return the trials of each class."""
    text = path.read_text(errors="replace") if path.exists() else ""
    found = re.findall(r"^NAME:\s*\n(.*?)\n.*?TRIAL NUMBER([\s+\d]*)", text, re.DOTALL | re.MULTILINE)
    return {name.strip(): set(map(int, trials.split())) for name, trials in found}

"""What a run localizes: conditions of a recording, and their differences."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np

from eegmeg_fenicsx.io.recordings.recording import Recording
from eegmeg_fenicsx.io.recordings.times import OpenSpan, Span, samples
from eegmeg_fenicsx.io.recordings.trials import Difference


@dataclass(frozen=True, eq=False)
class Contrast:
    """What `prepare` takes, under a name. `label` is short enough for a folder. Rank 0 has the data."""

    name: str
    label: str
    average: mne.Evoked | None = None
    trials: mne.BaseEpochs | list[mne.BaseEpochs] | None = None
    raw: mne.io.BaseRaw | None = None
    stimulus_locked: bool = True
    window: Span | None = None
    baseline: Span | None = None

    def without_data(self) -> "Contrast":
        return replace(self, average=None, trials=None, raw=None)


def take_contrasts(
    recording: Recording,
    conditions: Sequence[str],
    spans: tuple[OpenSpan | None, OpenSpan | None],
    difference: bool,
    rhythm: bool,
) -> list[Contrast]:
    """With `difference`, the first condition minus each other one follows them. Not collective.

    `spans` are the window and the baseline.
    """
    for span, name in zip(spans, ("window", "baseline"), strict=True):
        if span is not None and np.array(span, object).shape != (2,):
            raise ValueError(f"{name} must be two times in seconds, not {span!r}.")
    if rhythm and not conditions and recording.raw is not None:
        closed = _closed(recording.path, recording.raw, spans)
        return [Contrast("continuous", "continuous", raw=recording.raw, stimulus_locked=False, **closed)]
    ends = [[end for end in (() if span is None else span) if end is not None] for span in spans]
    to_cover = [(each[0], each[-1]) if each else None for each in ends]
    contrasts: list[Contrast] = []
    for taken in recording.take_several(conditions or [None], to_cover):
        if any(taken.label == earlier.label for earlier in contrasts):
            raise ValueError(f"The condition '{taken.label}' is given twice. Give each once.")
        data = (taken.average, taken.trials, taken.raw, taken.stimulus_locked)
        closed = _closed(recording.path, taken.average, spans)
        contrasts.append(Contrast(taken.name, taken.label, *data, **closed))
    return contrasts + [_minus(contrasts[0], other) for other in contrasts[1:] if difference]


def _closed(path: str, data: mne.Evoked | mne.io.BaseRaw, spans: Sequence[OpenSpan | None]) -> dict[str, Any]:
    """Return the window and the baseline by name, with an end of the data for each None in them."""
    closed = {}
    for span, name in zip(spans, ("window", "baseline"), strict=True):
        if span is not None:
            first = data.times[0] if span[0] is None else span[0]
            last = data.times[-1] if span[1] is None else span[1]
            closed[name] = float(first), float(last)
            samples(path, data, closed[name], f"--{name}")  # refuse it before the wait for the lead field
    return closed


def _minus(first: Contrast, second: Contrast) -> Contrast:
    try:
        average = Difference(first.average, second.average)
    except (ValueError, AssertionError) as error:
        raise ValueError(
            f"'{first.label}' and '{second.label}' differ in their times or channels, so they cannot be "
            "subtracted. Leave out --difference."
        ) from error
    average.comment = f"{first.name} minus {second.name}"
    trials = None if first.trials is None or second.trials is None else [first.trials, second.trials]
    label = f"{first.label} minus {second.label}"
    return Contrast(average.comment, label, average, trials, window=first.window, baseline=first.baseline)

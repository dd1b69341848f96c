"""What a run localizes: conditions of a recording, and their differences."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np

from eegmeg_fenicsx.io.reading import concerning
from eegmeg_fenicsx.io.recordings.recording import Recording
from eegmeg_fenicsx.io.recordings.times import OpenSpan, Span, samples
from eegmeg_fenicsx.io.recordings.trials import Difference, average_of
from eegmeg_fenicsx.pipeline.data.matching.selection import spelled_as_recorded
from eegmeg_fenicsx.pipeline.data.prepared import Prepared
from eegmeg_fenicsx.pipeline.data.signals.rejection import (
    Limits,
    check_limits,
    mark_outliers,
    without_outliers,
)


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
    steps: tuple[str, ...] = ()

    @property
    def given(self) -> dict[str, Any]:
        """The arguments of `prepare`."""
        return {name: value for name, value in vars(self).items() if name not in ("name", "label")}

    def without_data(self) -> "Contrast":
        return replace(self, average=None, trials=None, raw=None)


@dataclass(frozen=True, eq=False)
class Taken:
    """In place of `localize`'s recording: one that a study has opened, and the contrasts that it wants.

    `keep` is given each contrast with its prepared data.
    """

    opened: Recording
    contrasts: Callable[[], list[Contrast]]
    keep: Callable[[Contrast, Prepared], None]

    def __fspath__(self) -> str:
        return self.opened.path


def take_contrasts(
    recording: Recording,
    conditions: Sequence[str],
    spans: tuple[OpenSpan | None, OpenSpan | None],
    difference: bool,
    rhythm: bool,
    reject: Limits = False,
    bads: Sequence[str] = (),
) -> list[Contrast]:
    """With `difference`, the first condition minus each other one follows them. Not collective.

    `spans` are the window and the baseline. `reject` leaves out trials by their channels other than `bads`.
    """
    check_limits(reject)
    for span, name in zip(spans, ("window", "baseline"), strict=True):
        if span is not None and np.array(span, object).shape != (2,):
            raise ValueError(f"{name} must be two times in seconds, not {span!r}.")
    if recording.kind == "averages" and (reject or (rhythm and difference)):
        flags = "--reject" if reject else "--band with --difference"
        raise ValueError(f"{flags} needs single trials, and {recording.path} holds only averages.")
    steps = recording.steps
    with concerning(recording.path), mne.use_log_level("error"):
        bads = spelled_as_recorded(bads, recording.info) if reject else ()
        if reject and not conditions and recording.raw is not None:
            steps += (mark_outliers(recording.raw, reject, bads),)
    if rhythm and not conditions and recording.raw is not None:
        closed = _closed(recording.path, recording.raw, spans)
        return [
            Contrast(
                "continuous", "continuous", raw=recording.raw, stimulus_locked=False, steps=steps, **closed
            )
        ]
    ends = [[end for end in (() if span is None else span) if end is not None] for span in spans]
    to_cover = [(each[0], each[-1]) if each else None for each in ends]
    contrasts: list[Contrast] = []
    for taken in recording.take_several(conditions or [None], to_cover):
        if any(taken.label == earlier.label for earlier in contrasts):
            raise ValueError(f"The condition '{taken.label}' is given twice. Give each once.")
        data = (taken.average, taken.trials, taken.raw, taken.stimulus_locked)
        closed = _closed(recording.path, taken.average, spans)
        contrast = Contrast(taken.name, taken.label, *data, steps=steps, **closed)
        with concerning(recording.path):
            contrasts.append(_rejected(contrast, reject, bads) if reject and taken.trials else contrast)
    return contrasts + [_minus(contrasts[0], other) for other in contrasts[1:] if difference]


def _rejected(contrast: Contrast, limits: Limits, bads: Sequence[str]) -> Contrast:
    trials, step = without_outliers(contrast.trials, limits, bads, contrast.label)
    average = average_of(trials)
    average.comment = contrast.name
    return replace(contrast, average=average, trials=trials, steps=(*contrast.steps, step))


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
    steps = tuple(dict.fromkeys(first.steps + second.steps))
    return replace(
        first, name=average.comment, label=label, average=average, trials=trials, raw=None, steps=steps
    )

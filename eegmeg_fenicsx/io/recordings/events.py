"""Events of continuous data, from annotations and trigger channels, and the trials around them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import mne
import numpy as np

from eegmeg_fenicsx.core.arrays import Ints
from eegmeg_fenicsx.io.recordings.conditions import code_in
from eegmeg_fenicsx.io.recordings.times import Span

_BEFORE, _AFTER = 0.2, 0.8  # seconds; the usual baseline, and time for late responses
_SETTLING = 1e-3  # seconds, and at least one sample, for a trigger's lines to change
_SUMS_OF_LINES = ("STI101", "STI 014", "STI014")  # the other trigger channels are their single bits
_BIOSEMI_TRIGGER_BITS = 0xFFFF  # the higher ones tell the amplifier's state


@dataclass(frozen=True, eq=False)
class Events:
    """All events of one name. Samples count as in MNE, from `raw.first_samp`."""

    name: str
    code: int | None
    samples: Ints


def find_events(raw: mne.io.BaseRaw, codes: Mapping[str, int]) -> list[Events]:
    """Return the annotations, then the trigger codes that no annotation repeats."""
    found = []
    names = sorted({str(name) for name in raw.annotations.description if not is_bookkeeping(name)})
    if names:
        numbers = {name: number for number, name in enumerate(names, 1)}
        events = mne.events_from_annotations(raw, numbers, regexp=None, verbose="error")[0]
        found = [
            Events(name, codes.get(name, code_in(name)), events[events[:, 2] == number, 0])
            for name, number in numbers.items()
        ]
    for trigger in _triggers(raw, names):
        same = [each for each in found if each.name == trigger.name or each.code == trigger.code]
        if not any(_coincide(each.samples, trigger.samples) for each in same):
            name = f"trigger {trigger.name}" if trigger.name in names else trigger.name
            # Of a trigger and an annotation with one code, the number means the trigger.
            found = [Events(e.name, None, e.samples) if e in same and e.name in names else e for e in found]
            found.append(Events(name, trigger.code, trigger.samples))
    return found


def epoch_around(raw: mne.io.BaseRaw, samples: Ints, spans: Sequence[Span]) -> Span:
    """Return an epoch that covers the spans, and as much of the usual one as the events leave room for."""
    rate = raw.info["sfreq"]
    first, last = min([0, *(span[0] for span in spans)]), max([0, *(span[1] for span in spans)])
    before, after = _room(raw, samples)
    whole = (before >= round(-first * rate)) & (after >= round(last * rate))
    if not whole.any():
        return first, last
    # Stop short of the next trial, and keep the last one's response out of the baseline.
    gaps = np.diff(np.unique(samples))
    interval = np.median(gaps) - 1 if len(gaps) else np.inf

    def spare(room: Ints, asked: bool) -> float:
        """Times that nobody asked for cost no trial. Without any asked for, those at the ends may go."""
        return float(np.quantile(room[whole], 0 if asked else 0.5, method="lower"))

    start = min(_BEFORE * rate, interval // 2, spare(before, first < 0))
    stop = min(_AFTER * rate, interval, spare(after, last > 0))
    return min(first, -start / rate), max(last, stop / rate)


def cut_trials(
    raw: mne.io.BaseRaw, name: str, samples: Ints, epoch: Span, spans: Sequence[Span]
) -> mne.Epochs:
    """Return the trials that are whole, and not marked as bad at the times that are used."""
    samples, rate = np.unique(samples), raw.info["sfreq"]
    before, after = _room(raw, samples)
    samples = samples[(before >= round(-epoch[0] * rate)) & (after >= round(epoch[1] * rate))]
    if not len(samples):
        raise ValueError(f"no trial of '{name}' lies whole within the recording")
    first, last = min([0, *(span[0] for span in spans)]), max([0, *(span[1] for span in spans)])
    trials = mne.Epochs(
        raw,
        np.column_stack([samples, np.zeros_like(samples), np.ones_like(samples)]),
        {name: 1},
        *epoch,
        baseline=None,
        proj=False,
        reject_tmin=first if epoch[0] < first < 0 else None,
        reject_tmax=last if 0 < last < epoch[1] else None,
    ).drop_bad()
    if not len(trials):
        raise ValueError(f"every trial of '{name}' is marked as bad")
    return trials


def _is_break(name: str) -> bool:
    return name.lower().startswith(("edge", "new segment")) or name.lower().endswith("boundary")


def is_bookkeeping(name: str) -> bool:
    return _is_break(name) or name.lower().startswith("bad")


def piece_edges(raw: mne.io.BaseRaw) -> Ints:
    """Return the samples at which the recording starts or was joined, and the one after its end."""
    onsets = raw.annotations.onset[[_is_break(name) for name in raw.annotations.description]]
    joints = np.round(onsets * raw.info["sfreq"]).astype(int).clip(raw.first_samp, raw.last_samp + 1)
    return np.unique([raw.first_samp, *joints, raw.last_samp + 1])


def _room(raw: mne.io.BaseRaw, samples: Ints) -> tuple[Ints, Ints]:
    """Count the samples before and after each event, up to where the recording was cut or joined."""
    starts = piece_edges(raw)
    piece = np.clip(np.searchsorted(starts, samples, side="right"), 1, len(starts) - 1)
    return samples - starts[piece - 1], starts[piece] - 1 - samples


def _triggers(raw: mne.io.BaseRaw, annotations: list[str]) -> list[Events]:
    lines = [raw.ch_names[pick] for pick in mne.pick_types(raw.info, stim=True, exclude=[])]
    # EGI has a channel for each of its annotations.
    lines = [name for name in _SUMS_OF_LINES if name in lines][:1] or [
        n for n in lines if n not in annotations
    ]
    by_line = {}
    for line in lines:
        mask = _BIOSEMI_TRIGGER_BITS if line.lower() == "status" else None
        options = {"shortest_event": 1, "mask": mask, "uint_cast": line == "STI101"}
        steps = mne.find_events(raw, line, "step", consecutive=True, **options)
        if len(events := _settled_rises(steps, max(int(_SETTLING * raw.info["sfreq"]), 1))):
            by_line[line] = events
    return [
        Events(f"{line}/{code}" if len(by_line) > 1 else str(code), code, events[events[:, 2] == code, 0])
        for line, events in by_line.items()
        for code in np.unique(events[:, 2]).tolist()
    ]


def _settled_rises(steps: Ints, settling: int) -> Ints:
    """Of steps (sample, code before, code after), keep those to a higher code.

    A code's lines do not all change at once: 0, 1, 5 is one event of code 5, at the first step.
    """
    if not len(steps):
        return steps
    passing = np.r_[(np.diff(steps[:, 0]) <= settling) & (steps[:-1, 2] != 0) & (steps[1:, 2] != 0), False]
    merged = np.c_[steps[~np.roll(passing, 1), :2], steps[~passing, 2]]
    return merged[merged[:, 2] > merged[:, 1]]


def _coincide(annotated: Ints, triggered: Ints) -> bool:
    """Whether the annotations were made from these triggers. Some may have been deleted since."""
    return bool(np.isin(annotated, [triggered - 1, triggered, triggered + 1]).all())

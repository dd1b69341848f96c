"""Trials that are read a few at a time, so that memory does not grow with their number."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import mne
import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.io.sensors.info_points import CONTACT_KINDS, MEG_KINDS

MONITOR_KINDS = {"eyes": "eog", "heart": "ecg"}
_KEPT_KINDS = (*MEG_KINDS, "ref_meg", "eeg", *CONTACT_KINDS, *MONITOR_KINDS.values())
_BATCH = 4_000_000  # values


class StreamedTrials(mne.BaseEpochs):
    """MNE's epochs, of which `read(n)` gives the n-th as (channels, times) whenever it is needed."""

    def __init__(
        self,
        read: Callable[[int], Floats],
        info: mne.Info,
        times: Floats,
        events: Ints,
        event_id: dict[str, int],
    ) -> None:
        super().__init__(info, None, events, event_id, times[0], times[-1], None, proj=False, verbose="error")
        self._set_times(times.copy())  # MNE has rounded them to whole samples
        self._raw, self._bad_dropped = read, True  # copies share `_raw`

    def _get_epoch_from_raw(self, idx: int, verbose: Any = None) -> Floats:
        return self._raw(int(self.selection[idx]))


def streamed(
    epochs: mne.BaseEpochs, rows: Ints, change: Callable[[Floats], Floats] = np.array
) -> StreamedTrials:
    """Return some of the trials without copying them. `change` acts on each one as it is read."""
    codes = set(epochs.events[rows, 2].tolist())
    names = {name: code for name, code in epochs.event_id.items() if code in codes}

    def read(trial: int) -> Floats:
        row = int(rows[trial])
        return change(epochs.get_data(item=slice(row, row + 1), verbose="error")[0])

    trials = StreamedTrials(read, epochs.info.copy(), epochs.times, epochs.events[rows], names)
    trials.baseline = epochs.baseline
    return trials


def named_trials(
    read: Callable[[int], Floats], info: mne.Info, start: float, samples: int, names: Sequence[str]
) -> StreamedTrials:
    """Return trials of so many samples, with a condition for each distinct name."""
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names), 1)}
    events = np.array([[samples * trial, 0, numbers[name]] for trial, name in enumerate(names)])
    times = (round(start * info["sfreq"]) + np.arange(samples)) / info["sfreq"]
    return StreamedTrials(read, info.copy(), times, events, numbers)


def end_to_end(raw: mne.io.BaseRaw, samples: int, chosen: Sequence[int] | Ints) -> Callable[[int], Floats]:
    """Return the reader of some of the trials that MNE has put end to end."""
    return lambda trial: raw.get_data(
        start=int(samples * chosen[trial]), stop=int(samples * (chosen[trial] + 1))
    )


def batches(epochs: mne.BaseEpochs, names: Sequence[str], rows: Ints | None = None) -> Iterator[Floats]:
    """Yield (trials, channels, times) of all trials or of some `rows`, on these channels, bad or not."""
    picks = [epochs.ch_names.index(name) for name in names]
    rows = np.arange(len(epochs)) if rows is None else rows
    step = max(_BATCH // (len(epochs.ch_names) * len(epochs.times)), 1)
    for first in range(0, len(rows), step):
        yield epochs.get_data(item=rows[first : first + step], verbose="error")[:, picks]


def average_of(trials: mne.BaseEpochs) -> mne.Evoked:
    """Average the sensors, and the channels that watch the eyes and the heart."""
    with mne.use_log_level("error"):
        return trials.average(signal_rows(trials.info))


def signal_rows(info: mne.Info) -> list[int]:
    """Return the sensors, EOG and ECG. Without any, all channels, so that their types can be named."""
    kinds = info.get_channel_types()
    return [row for row, kind in enumerate(kinds) if kind in _KEPT_KINDS] or list(range(len(kinds)))


class Difference(mne.EvokedArray):
    """One average minus another. `nave` gives its noise, as in MNE, and `counts` the trials of each."""

    def __init__(self, first: mne.Evoked, second: mne.Evoked) -> None:
        self.__dict__ = vars(mne.combine_evoked([first, second], [1, -1]))
        self.counts = (round(first.nave), round(second.nave))


def trial_counts(average: mne.Evoked | None, trials: Sequence[mne.BaseEpochs]) -> tuple[int, ...]:
    """Return the trials of the mean, or of each of the two means of a difference."""
    if isinstance(average, Difference):
        return average.counts
    return tuple(map(len, trials)) if average is None else (max(round(average.nave), 1),)

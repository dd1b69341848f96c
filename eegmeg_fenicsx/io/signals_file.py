"""Weighted sums of a recording's channels, as MNE's objects and as FIF. Nothing here communicates."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.core.memory import require_memory
from eegmeg_fenicsx.io.atomic import atomic_file
from eegmeg_fenicsx.io.recordings.trials import batches

_SAMPLES_AT_ONCE = 20_000


@dataclass(frozen=True, eq=False)
class Mixing:
    """`weights` take the `channels`, in volts and teslas, to the signals `names`, in A·m."""

    weights: Floats
    channels: Sequence[str]
    names: list[str]

    def info(self, recorded: mne.Info) -> mne.Info:
        info = mne.create_info(self.names, recorded["sfreq"], "dipole")
        with info._unlock():
            info.update({key: recorded[key] for key in ("highpass", "lowpass", "meas_date", "line_freq")})
        return info


class MixedRaw(mne.io.BaseRaw):
    """Signals that are computed from the recording whenever some are read."""

    def __init__(self, source: mne.io.BaseRaw, mixing: Mixing) -> None:
        extras = {"source": source, "mixing": mixing}
        ends = {"first_samps": [source.first_samp], "last_samps": [source.last_samp]}
        super().__init__(mixing.info(source.info), raw_extras=[extras], verbose="error", **ends)
        notes = source.annotations
        # Without a date, MNE gives onsets from the recording's start, and takes them from its first sample.
        onsets = notes.onset - (source.first_time if notes.orig_time is None else 0)
        self.set_annotations(mne.Annotations(onsets, notes.duration, notes.description, notes.orig_time))

    def _read_segment_file(
        self, data: Floats, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        source, mixing = self._raw_extras[fi]["source"], self._raw_extras[fi]["mixing"]
        picks = [source.ch_names.index(name) for name in mixing.channels]
        for first in range(start, stop, _SAMPLES_AT_ONCE):
            last = min(first + _SAMPLES_AT_ONCE, stop)
            values = source.get_data(picks, first - source.first_samp, last - source.first_samp)
            signals = mixing.weights[idx] @ values
            data[:, first - start : last - start] = signals if mult is None else mult @ signals


def mixed(parts: list[Any], mixing: Mixing, window: slice | None, baseline: slice | None) -> Any:
    """Mix one Raw, or some Evoked, or some Epochs, which are then joined in the order of their events."""
    first, window = parts[0], window or slice(None)
    if isinstance(first, mne.io.BaseRaw):
        return MixedRaw(first, mixing).crop(*first.times[window][[0, -1]])

    def signals(values: Floats) -> Floats:
        offset = 0 if baseline is None else values[..., baseline].mean(axis=-1, keepdims=True)
        return mixing.weights @ (values[..., window] - offset)

    info = mixing.info(first.info)
    if isinstance(first, mne.Evoked):
        averages = [
            mne.EvokedArray(
                signals(each.get_data(list(mixing.channels))),
                info,
                each.times[window][0],
                each.comment,
                each.nave,
            )
            for each in parts
        ]
        return averages if len(averages) > 1 else averages[0]
    parts = [each.drop_bad(verbose="error") for each in parts]
    events, times = np.concatenate([each.events for each in parts]), first.times[window]
    if len(np.unique(events[:, 0])) < len(events):
        raise ValueError(
            "Some trials belong to two of the conditions. Give conditions that exclude each other."
        )
    shape = (len(events), len(mixing.names), len(times))
    work, remedy = f"The signals of {len(events):,} trials", "Use a shorter --window, or fewer conditions."
    require_memory(MPI.COMM_SELF, 8 * np.prod(shape, dtype=float), work, remedy)
    data, order = np.empty(shape), np.argsort(events[:, 0], kind="stable")
    trials = (trial for each in parts for batch in batches(each, mixing.channels) for trial in batch)
    for row, trial in zip(np.argsort(order), trials, strict=True):
        data[row] = signals(trial)
    names = {name: code for each in parts for name, code in each.event_id.items()}
    epochs = mne.EpochsArray(data, info, events[order], times[0], names, on_missing="ignore", verbose="error")
    if len(parts) == 1 and first.metadata is not None:
        with mne.use_log_level("error"):
            epochs.metadata = first.metadata.iloc[order]
    return epochs


def require_name(path: Path, part: Any) -> None:
    """Refuse a name under which MNE would not expect the signals of this Raw, Epochs or Evoked."""
    if isinstance(part, mne.io.BaseRaw):
        kind, ending = "continuous", "raw"
    else:
        kind, ending = ("averages", "ave") if isinstance(part, mne.Evoked) else ("trials", "epo")
    if not path.name.endswith((".fif", ".fif.gz")) or any(
        path.name.removesuffix(".gz").endswith(f"{mark}{other}.fif")
        for other in {"raw", "ave", "epo"} - {ending}
        for mark in "-_"
    ):
        raise ValueError(f"Cannot write {path}: the signals are {kind}, so end its name in _{ending}.fif.")


def write_signals(path: Path, signals: Any) -> None:
    with atomic_file(path) as temporary, mne.use_log_level("error"):
        if isinstance(signals, list | mne.Evoked):
            mne.write_evokeds(temporary, signals)
        else:
            signals.save(temporary)

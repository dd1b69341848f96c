"""A recording through MNE's band-pass filter, in parts, so that it need not fit in memory."""

import os
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import mne
import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.recordings.events import piece_edges
from eegmeg_fenicsx.io.recordings.recording import Recording
from eegmeg_fenicsx.io.recordings.trials import signal_rows, streamed

type PassBand = tuple[float | None, float | None]  # Hz; None leaves that side open

_BLOCK = 8_000_000  # values that are filtered at once
_LONGEST_MATRIX = 3000  # samples of a trial. Up to here a product with the filter's matrix is faster.


def filtered(recording: Recording, given: Any, noise: object = None) -> Recording:
    """Return the recording with the frequencies between two ends in Hz. An end of 0 or None is open.

    `noise` is what the user gave for it. A recording of noise is filtered later, but a covariance cannot be.
    """
    band, contents = _pass_band(given, recording.info), recording.contents
    if isinstance(noise, mne.Covariance):
        warn("--filter cannot act on a covariance. Unless it was filtered alike, leave out --cov.")
    with mne.use_log_level("error"):
        raw = None if contents.raw is None else _filtered_raw(contents.raw, band)
        epochs = None if contents.epochs is None else _filtered_trials(contents.epochs.drop_bad(), band)
        averages = [each.copy() for each in contents.averages]
        for average in averages:
            average.data = _filter_of(average, band)(average.data)
    contents = replace(contents, raw=raw, epochs=epochs, averages=averages)
    for part in contents.parts():
        with part.info._unlock():
            part.info["highpass"] = max(part.info["highpass"], band[0] or 0)
            part.info["lowpass"] = min(part.info["lowpass"], band[1] or np.inf)
    log.info(step := f"The recording was filtered {_in_words(band)}, by MNE's zero-phase FIR filter.")
    steps = (*recording.steps, step)
    return replace(recording, info=contents.parts()[0].info, contents=contents, steps=steps)


def _pass_band(given: Any, info: mne.Info) -> PassBand:
    try:
        low, high = (float(end or 0) for end in given)
    except (TypeError, ValueError):
        raise ValueError(f"filter must be two frequencies in Hz, such as (0.1, 30), not {given!r}.") from None
    nyquist = info["sfreq"] / 2
    if not (0 <= low < (high or nyquist) and high < nyquist and (low or high)):
        raise ValueError(
            f"--filter {low:g} {high:g} must rise, and stay below {nyquist:g} Hz, half of the sampling rate. "
            "Give 0 for a side that is to stay open."
        )
    if low >= info["lowpass"] or 0 < high <= info["highpass"]:
        raise ValueError(
            f"--filter {low:g} {high:g} would leave nothing of a recording that was filtered to "
            f"{info['highpass']:g} to {info['lowpass']:g} Hz. Give frequencies within that."
        )
    return low or None, high or None


def _in_words(band: PassBand) -> str:
    low, high = band
    if low and high:
        return f"from {low:g} to {high:g} Hz"
    return f"with a high-pass at {low:g} Hz" if low else f"with a low-pass at {high:g} Hz"


def _filter_of(stored: mne.Evoked | mne.BaseEpochs, band: PassBand) -> Callable[[Floats], Floats]:
    """Return the filter for (channels, times) of an average or a trial. It keeps their baseline at zero."""
    rate, times, rows = stored.info["sfreq"], stored.times, signal_rows(stored.info)
    if band[0] and band[0] * len(times) < rate:
        warn(
            f"The epochs are too short for a high-pass at {band[0]:g} Hz, which distorts them and leaves "
            "their drift. Filter the continuous recording, or give 0 as the first frequency."
        )
    start, end = stored.baseline or (np.inf, np.inf)
    baseline = (times > start - 0.5 / rate) & (times < end + 0.5 / rate)

    def through(values: Floats) -> Floats:
        passed = mne.filter.filter_data(values, rate, *band, pad="edge", verbose="error")
        return passed - passed[:, baseline].mean(axis=1, keepdims=True) if baseline.any() else passed

    many = isinstance(stored, mne.BaseEpochs) and len(times) < min(_LONGEST_MATRIX, len(stored) * len(rows))
    matrix = through(np.eye(len(times))) if many else None

    def apply(values: Floats) -> Floats:
        values = values.copy()
        values[rows] = through(values[rows]) if matrix is None else values[rows] @ matrix
        return values

    return apply


def _filtered_trials(epochs: mne.BaseEpochs, band: PassBand) -> mne.BaseEpochs:
    return streamed(epochs, np.arange(len(epochs)), _filter_of(epochs, band))


def _filtered_raw(raw: mne.io.BaseRaw, band: PassBand) -> mne.io.BaseRaw:
    """Filter each piece between joints by itself, in blocks that overlap by the filter's length."""
    rate, rows = raw.info["sfreq"], signal_rows(raw.info)
    margin = len(mne.filter.create_filter(None, rate, *band)) // 2 + 1
    step, store = max(_BLOCK // raw.info["nchan"], 2 * margin), _Store(raw.info["nchan"])
    for begin, end in pairwise((piece_edges(raw) - raw.first_samp).tolist()):
        for start in range(begin, end, step):
            first, stop = max(start - margin, begin), min(start + step, end)
            values = raw.get_data(start=first, stop=min(stop + margin, end))
            gaps = ~np.isfinite(values)  # they stay gaps, but must not spread over the block
            values[gaps] = np.take(np.ma.masked_array(values, gaps).mean(axis=1).filled(0), gaps.nonzero()[0])
            mne.filter.filter_data(values, rate, *band, picks=rows, copy=False)
            values[gaps] = np.nan
            store.append(values[:, start - first : stop - first])
    return _StoredRaw(raw, store)


class _Store:
    """Samples in a temporary file, which is gone once nothing uses it."""

    def __init__(self, channels: int) -> None:
        self.channels, self.file = channels, tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)

    def __deepcopy__(self, memo: dict) -> "_Store":
        return self

    def append(self, values: Floats) -> None:
        try:
            self.file.write(np.ascontiguousarray(values.T).data)
            self.file.flush()
        except OSError as error:
            raise OSError(
                f"The filtered recording cannot be kept in {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a folder with more room."
            ) from error

    def read(self, start: int, stop: int) -> Floats:
        width = 8 * self.channels
        stored = os.pread(self.file.fileno(), width * (stop - start), width * start)
        return np.frombuffer(stored).reshape(-1, self.channels).T


class _StoredRaw(mne.io.BaseRaw):
    """MNE's continuous data, with the times and annotations of `like` and the samples of `store`."""

    def __init__(self, like: mne.io.BaseRaw, store: _Store) -> None:
        info = like.info.copy()
        for channel in info["chs"]:
            channel.update(cal=1.0, range=1.0)
        extras = [{"store": store, "first": like.first_samp}]
        super().__init__(info, False, [like.first_samp], [like.last_samp], raw_extras=extras)
        self._annotations = like.annotations.copy()

    def _read_segment_file(
        self, data: Floats, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Floats | None
    ) -> None:
        store, first = (self._raw_extras[fi][key] for key in ("store", "first"))
        step = _BLOCK // store.channels
        for at in range(start, stop, step):
            values = store.read(at - first, min(at + step, stop) - first)[idx]
            data[:, at - start :][:, :step] = values if mult is None else mult @ values

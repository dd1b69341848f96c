"""A response's window, and the samples beside it that hold only noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import mne
import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.recordings.times import Span, samples
from eegmeg_fenicsx.io.recordings.trials import MONITOR_KINDS, batches
from eegmeg_fenicsx.pipeline.data.noise.scatter import (
    ENOUGH_SAMPLES,
    Scatter,
    centred,
    measure,
    measure_stream,
    rows_of,
    spread_over,
)

RECORDING = "the recording"
FEWEST_SAMPLES = 5  # in a stretch, for it to tell anything about the noise
_PIECE = 2.0  # s. Continuous data are cut into pieces, so that slower drifts do not count as noise.
MOST_RECORDED = 40_000  # samples of a recording of noise


@dataclass(frozen=True, eq=False)
class Response:
    """What a recording gives, on the channels `names`.

    Attributes:
        epoch: (channels, times).
        window: The samples of `epoch` to localize.
        baseline: The span that holds only noise, if there is one.
        has_offset_removed: Whether `epoch` has lost a baseline's mean here.
        trials: How many were averaged.
        seen: The covariance of the data themselves, which shows their rank.
        quiet: (stretches, channels, times) of noise alone, on the scale of `epoch` and with means of zero.
            Of many trials, these are only some.
        quiet_origin: Where those came from, as words that follow "estimated from".
        all_quiet: The covariance of all trials' stretches, if `quiet` is from trials.
    """

    names: list[str]
    epoch: Floats
    times: Floats
    window: slice
    baseline: Span | None
    has_offset_removed: bool
    trials: float
    seen: Scatter
    quiet: Floats | None = None
    quiet_origin: str = ""
    all_quiet: Scatter | None = None

    def pick(self, names: list[str]) -> Self:
        rows = rows_of(names, self.names)
        quiet = None if self.quiet is None else self.quiet[:, rows]
        seen, all_quiet = self.seen.pick(names), self.all_quiet and self.all_quiet.pick(names)
        return replace(self, names=names, epoch=self.epoch[rows], quiet=quiet, seen=seen, all_quiet=all_quiet)


def take_response(
    names: list[str],
    average: mne.Evoked,
    trials: Sequence[mne.BaseEpochs],
    raw: mne.io.BaseRaw | None,
    spans: tuple[Span | None, Span | None],
    *,
    stimulus_locked: bool,
    remove_offset: bool,
) -> Response:
    """Cut the window and the baseline, which are the two `spans`.

    A baseline that is given is always subtracted. The default one is, with `remove_offset`, unless
    the average is marked as corrected. `raw` serves for noise where there is no baseline.
    """
    epoch, times = values_of(average, names), average.times
    window, before = window_and_baseline(average, *spans, stimulus_locked)
    subtract = spans[1] is not None or (remove_offset and average.baseline is None)
    groups = [each for each in trials if len(each)]
    count = sum(map(len, groups))
    seen = some_trials(groups[0], names) if groups else epoch[None, :, :ENOUGH_SAMPLES]
    quiet, all_quiet, origin, offset, baseline = None, None, "", None, None
    if before is not None:
        baseline = ends(times[before])
        offset = epoch[:, before].mean(axis=1) if subtract else None
        if len(times[before]) >= FEWEST_SAMPLES and count < 2:
            quiet, origin = centred(epoch[None, :, before]), f"the baseline {_ms(baseline)}"
        elif len(times[before]) >= FEWEST_SAMPLES:
            stream = _baselines(groups, names, times[before], average.nave)
            all_quiet, quiet = measure_stream(names, stream, count)
            origin = f"the baselines of {count} trials, {_ms(baseline)}"
    alike = len({len(each.times) for each in groups}) == 1
    if quiet is None and count > len(groups) and alike and len(times) >= FEWEST_SAMPLES:
        all_quiet, quiet = measure_stream(names, _residuals(groups, names, average.nave), count)
        origin = f"the differences between {count} trials and their average"
    if quiet is None and raw is not None and not stimulus_locked:
        pieces = continuous_pieces(raw, names, avoiding=ends(times[window]))
        if len(pieces):
            quiet = centred(pieces)
            origin = f"{pieces[:, 0].size / raw.info['sfreq']:.3g} s of the recording around the window"
            if offset is None and remove_offset:
                offset = pieces[:2].mean(axis=(0, 2))
    if offset is not None:
        epoch = epoch - offset[:, None]
        if spans[1] is None:
            log.info(f"Removed each channel's offset: its mean {_ms(baseline) or 'around the window'}.")
    seen_scatter = measure(names, np.nan_to_num(centred(seen), posinf=0, neginf=0))
    parts = (window, baseline, offset is not None, average.nave, seen_scatter, quiet, origin, all_quiet)
    return Response(names, epoch, times, *parts)


def take_monitors(
    average: mne.Evoked, bads: set[str], response: Response, raw: mne.io.BaseRaw | None
) -> dict[str, Floats]:
    """Return the sound EOG and ECG channels over the whole epoch, with the offset removed as the data's."""
    monitors = {}
    for organ, kind in MONITOR_KINDS.items():
        named = zip(average.ch_names, average.get_channel_types(), strict=True)
        if not (names := [name for name, own in named if own == kind and name not in bads]):
            continue
        values = values_of(average, names)
        if response.has_offset_removed and response.baseline is not None:
            before = samples(RECORDING, average, response.baseline, "--baseline")
            values = values - values[:, before].mean(axis=1, keepdims=True)
        elif response.has_offset_removed and raw is not None:
            around = continuous_pieces(raw, names, avoiding=ends(response.times[response.window]))
            values = values - around[:2].mean(axis=(0, 2))[:, None]
        if (sound := np.isfinite(values).all(axis=1) & (values != values[:, :1]).any(axis=1)).any():
            monitors[organ] = values[sound]
    return monitors


def window_and_baseline(
    recording: Any, window: Span | None, baseline: Span | None, stimulus_locked: bool
) -> tuple[slice, slice | None]:
    """By default the window starts at the stimulus. The baseline is the file's, or all before that."""
    times = recording.times
    onset = int(np.abs(times).argmin()) if stimulus_locked and times[0] < 0 < times[-1] else 0
    chosen = slice(onset, len(times)) if window is None else samples(RECORDING, recording, window, "--window")
    if baseline is not None:
        return chosen, samples(RECORDING, recording, baseline, "--baseline")
    first, stop = _declared_baseline(recording, onset, chosen) or (0, onset)
    if first + FEWEST_SAMPLES <= chosen.start < stop:
        return chosen, slice(first, chosen.start)
    return chosen, slice(first, stop) if stop else None


def _declared_baseline(recording: Any, onset: int, window: slice) -> tuple[int, int] | None:
    """Return its first sample and the one after its last, unless it cannot serve as noise."""
    if (declared := getattr(recording, "baseline", None)) is None:
        return None
    times, margin = recording.times, 0.5 / recording.info["sfreq"]
    first, stop = np.searchsorted(times, [declared[0] - margin, declared[1] + margin]).tolist()
    if onset and stop <= onset + 1:
        stop = min(stop, onset)
    elif stop - 1 > window.start and first + 1 < window.stop:
        return None  # such as the mean of the whole epoch
    return (first, stop) if stop - first >= FEWEST_SAMPLES else None


def ends(times: Floats) -> Span:
    return float(times[0]), float(times[-1])


def values_of(recording: Any, names: Sequence[str], **part: Any) -> Floats:
    """Return the data of an Evoked, Epochs or Raw on these channels, bad or not."""
    with mne.use_log_level("error"):
        return recording.get_data(rows_of(names, recording.ch_names), **part)


def some_trials(
    epochs: mne.BaseEpochs, names: Sequence[str], wanted: int = ENOUGH_SAMPLES, part: slice = slice(None)
) -> Floats:
    """Return (trials, channels, times) with about the `wanted` samples, spread over the recording."""
    rows = spread_over(len(epochs), len(epochs.times[part]), wanted)
    taken = [batch[:, :, part][:, :, -wanted:].copy() for batch in batches(epochs, names, rows)]
    return np.concatenate(taken) if taken else np.empty((0, len(names), 0))


def continuous_pieces(raw: mne.io.BaseRaw, names: Sequence[str], avoiding: Span | None = None) -> Floats:
    """Return (pieces, channels, times) not marked as bad: the nearest to a span, or from all over."""
    rate, total = raw.info["sfreq"], len(raw.times)
    if avoiding is None:
        length = min(total, round(_PIECE * rate))
        starts = np.arange(0, total - length + 1, length)
        starts = starts[np.argsort(np.arange(len(starts)) * 0.618 % 1)]  # any first few are well spread
    else:
        first, last = (round(end * rate) for end in avoiding)
        length = max(min(max(first, total - last - 1), round(_PIECE * rate)), FEWEST_SAMPLES)
        starts = np.r_[
            np.arange(first - length, -1, -length), np.arange(last + 1, total - length + 1, length)
        ]
        starts = starts[np.argsort(np.abs(starts + length / 2 - (first + last) / 2), kind="stable")]
    pieces: list[Floats] = []
    for start in starts.tolist():
        piece = values_of(raw, names, start=start, stop=start + length, reject_by_annotation="omit")
        if piece.shape[1] == length:
            pieces.append(piece)
        if len(pieces) * length >= MOST_RECORDED:
            break
    return np.reshape(pieces, (len(pieces), len(names), length))


def _baselines(
    groups: list[mne.BaseEpochs], names: list[str], times: Floats, averaged: float
) -> Iterator[Floats]:
    for trials in groups:
        first = int(np.abs(trials.times - times[0]).argmin())
        for batch in batches(trials, names):
            yield centred(batch[:, :, first : first + len(times)]) / np.sqrt(averaged)


def _residuals(groups: list[mne.BaseEpochs], names: list[str], averaged: float) -> Iterator[Floats]:
    for trials in groups:
        mean = sum(batch.sum(axis=0) for batch in batches(trials, names)) / len(trials)
        scale = np.sqrt(len(trials) / max(len(trials) - 1, 1) / averaged)
        for batch in batches(trials, names):
            yield scale * centred(batch - mean)


def _ms(span: Span | None) -> str:
    return "" if span is None else f"from {1e3 * span[0]:.0f} to {1e3 * span[1]:.0f} ms"

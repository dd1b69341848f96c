"""Leave out the trials, or the seconds of continuous data, in which a channel swings far more than usual."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import mne
import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.recordings.trials import batches, signal_rows, streamed

type Limits = bool | Mapping[str, float]  # True, or peak-to-peak amplitudes by the channels' type

_USUAL_SWINGS = 2.5  # times a channel's median. Background stays below that, and blinks do not.
_FEWEST = 5  # for a median to tell what is usual
_MANY = 1 / 3
_PIECE = 1.0  # s


def without_outliers(
    trials: mne.BaseEpochs, limits: Limits, bads: Collection[str], label: str
) -> tuple[mne.BaseEpochs, str]:
    """Return the trials that stay, and a sentence on the others."""
    names = _watched(trials.info, bads)
    rejected, step = _judged(batches(trials, names), trials.info, names, limits, f"trials of '{label}'")
    return streamed(trials, np.flatnonzero(~rejected)), step


def mark_outliers(raw: mne.io.BaseRaw, limits: Limits, bads: Collection[str]) -> str:
    """Annotate the seconds to leave out as bad, and return a sentence on them."""
    names, length = _watched(raw.info, bads), round(_PIECE * raw.info["sfreq"])
    starts, rows = np.arange(0, max(raw.n_times - 1, 1), length), list(map(raw.ch_names.index, names))
    pieces = (raw.get_data(rows, start, min(start + length, raw.n_times))[None] for start in starts.tolist())
    rejected, step = _judged(pieces, raw.info, names, limits, "seconds")
    raw._annotations = raw.annotations.copy()  # they may be the user's own
    raw.annotations.append(raw.first_time + raw.times[starts[rejected]], _PIECE, "BAD_amplitude")
    return step


def check_limits(limits: Any) -> None:
    sizes = limits.values() if isinstance(limits, Mapping) else ()
    if not isinstance(limits, bool | Mapping) or not all(np.isreal(size) and size > 0 for size in sizes):
        raise ValueError(f'reject must be True, or amplitudes by type as in {{"eeg": 1e-4}}, not {limits!r}.')


def _watched(info: mne.Info, bads: Collection[str]) -> list[str]:
    kinds = info.get_channel_types()
    names = [info["ch_names"][row] for row in signal_rows(info) if kinds[row] not in ("ecg", "ref_meg")]
    return [name for name in names if name not in bads and name not in info["bads"]] or info["ch_names"]


def _judged(
    stream: Iterable[Floats], info: mne.Info, names: list[str], limits: Limits, what: str
) -> tuple[np.ndarray, str]:
    """Tell which of the stream's (stretches, channels, times) are rejected."""
    swings = np.concatenate([np.ptp(batch, axis=2) for batch in stream])
    if isinstance(limits, Mapping):
        kinds = info.get_channel_types(names)
        if lacking := limits.keys() - set(kinds):
            raise ValueError(f"reject has a limit for '{min(lacking)}', but no good channel is of that type")
        most = np.array([limits.get(kind, np.inf) for kind in kinds])
        rule = " or ".join(f"{size:g} in {kind}" for kind, size in limits.items()) + " (SI units)"
    elif len(swings) < _FEWEST:
        warn(step := f"None of the {len(swings)} {what} was rejected, since so few show no usual amplitude.")
        return np.zeros(len(swings), bool), step
    else:
        usual = np.median(np.nan_to_num(swings, nan=np.inf), axis=0)
        most = np.where(usual > 0, _USUAL_SWINGS * usual, np.inf)
        rule = f"{_USUAL_SWINGS:g} times a channel's median"
    beyond = ~(swings <= most)
    rejected, worst = beyond.any(axis=1), names[beyond.sum(axis=0).argmax()]
    advice = f"{worst} is the most frequent cause. If it is faulty, leave it out with --bad"
    if rejected.all():
        raise ValueError(f"all {len(swings)} {what} are rejected. {advice}")
    step = (
        f"{rejected.sum()} of {len(swings)} {what} were rejected, for a peak-to-peak amplitude above {rule}."
    )
    log.info(step)
    if rejected.mean() > _MANY:
        warn(f"{rejected.mean():.0%} of the {what} were rejected. {advice}.")
    return rejected, step

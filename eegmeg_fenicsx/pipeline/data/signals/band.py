"""A band of frequencies in continuous data or in trials, and the noise in that band."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.io.recordings.times import Span
from eegmeg_fenicsx.io.recordings.trials import batches
from eegmeg_fenicsx.pipeline.data.noise.scatter import ENOUGH_SAMPLES, Scatter, centred, measure
from eegmeg_fenicsx.pipeline.data.noise.sources import (
    MeasuredNoise,
    NoiseSource,
    active_projections,
    from_covariance,
    recorded_noise,
)
from eegmeg_fenicsx.pipeline.data.signals.filtering import settling_time, zero_phase_filter
from eegmeg_fenicsx.pipeline.data.signals.power_change import Blocks
from eegmeg_fenicsx.pipeline.data.signals.response import Response, ends, values_of, window_and_baseline

type Band = tuple[float, float]
type Stretch = tuple[Floats, slice]  # samples, and the part of them that counts

_ORDER = 4  # of the Butterworth filter, which runs both ways
_CHUNK = 20.0  # s of continuous data that are filtered at once
_FEWEST_BLOCKS, _USUAL_BLOCKS = 10, 60  # to shuffle: of each condition, and of both
_GAP = 0.25  # between the band and its neighbours, relative to its width


@dataclass(frozen=True, eq=False)
class Rhythm:
    """A band's covariance in the window, its noise, and its strongest stretch as a response.

    For the difference of two conditions, both the power and the noise are those of all their `blocks`.
    """

    power: Scatter
    noise: MeasuredNoise
    response: Response
    window: Span
    band: Band
    blocks: Blocks | None = None


def take_band(
    names: list[str],
    sources: Sequence[Any],
    band: Band,
    spans: tuple[Span | None, Span | None],
    noise: NoiseSource | None,
) -> Rhythm:
    """Measure the band in a Raw, an Evoked or Epochs, or its change between two Epochs.

    `spans` are the window and the baseline.
    """
    first, info = sources[0], sources[0].info
    rate, width = info["sfreq"], band[1] - band[0]
    if not 0 < band[0] < band[1] < rate / 2:
        raise ValueError(
            f"the band must rise from above 0 to below {rate / 2:g} Hz, half of the sampling rate, "
            f"but it is {band[0]:g} to {band[1]:g} Hz."
        )
    if band[0] >= info["lowpass"] or band[1] <= info["highpass"]:
        raise ValueError(
            f"the recording was filtered to {info['highpass']:g} to {info['lowpass']:g} Hz. "
            "Give a band within that."
        )
    window, before = window_and_baseline(first, *spans, not isinstance(first, mne.io.BaseRaw))
    if (duration := (window.stop - window.start) / rate) * band[1] < 1:
        raise ValueError(
            f"a window of {1e3 * duration:.0f} ms holds no cycle of the band. Give a longer one."
        )

    def stretches(part: slice) -> Iterator[Stretch]:
        return (each for source in sources for each in _stretches(source, names, part, settling_time(width)))

    power, strongest = _band_power(names, stretches(window), band, rate)
    if spans[1] is None and before is not None:
        if before.stop <= window.start:
            before = slice(0, before.stop)  # a file's baseline is for offsets, and a rhythm needs more time
        if (before.stop - before.start) / rate * width < 1:
            before = None  # too short to tell the band from its neighbours
    blocks = _blocks(names, sources, window, band) if len(sources) == 2 else None
    if blocks is not None:
        origin = "The noise is how the band varies between the trials of both conditions"
        measured, before = MeasuredNoise(blocks.pooled, origin), None
    elif noise is not None and not isinstance(noise, mne.Covariance):
        covered, pieces, what = recorded_noise(noise, names, info)
        if band[1] >= noise.info["sfreq"] / 2:
            raise ValueError(
                "the recording of noise is sampled too slowly for the band. Give another, or none."
            )
        pieces = pieces / np.sqrt(getattr(first, "nave", 1))
        found = _band_power(covered, ((piece, slice(None)) for piece in pieces), band, noise.info["sfreq"])[0]
        origin, before = f"The noise is the same band in {what}", None
        measured = MeasuredNoise(found, origin, active_projections(noise))
    elif before is not None:
        found = _band_power(names, stretches(before), band, rate)[0]
        measured = MeasuredNoise(found, "The noise is the same band in the baseline")
    else:
        measured = _from_neighbours(names, list(_neighbours(band, info)), stretches, window, band, rate)
    if isinstance(noise, mne.Covariance):
        warn("A covariance of all frequencies is not the noise of a band, so it was not used.")
        measured = replace(measured, projections=from_covariance(noise, names, info, 1).projections)

    raw_samples, _ = next(stretches(window))
    times = first.times[window]
    baseline = None if before is None else ends(first.times[before])
    epoch, start = strongest
    seen = measure(names, np.nan_to_num(centred(raw_samples[None, :, :ENOUGH_SAMPLES])))
    shown = times[start % len(times) :][: epoch.shape[1]]
    response = Response(names, epoch[:, : len(shown)], shown, slice(None), baseline, True, 1, seen)
    return Rhythm(power, measured, response, ends(times), band, blocks)


def _stretches(source: Any, names: list[str], part: slice, margin: float) -> Iterator[Stretch]:
    """Yield the part of each trial, or of continuous data in chunks, with a margin for the filter."""
    if isinstance(source, mne.Evoked):
        yield values_of(source, names), part
        return
    if isinstance(source, mne.BaseEpochs):
        yield from ((trial, part) for batch in batches(source, names) for trial in batch)
        return
    step, extra = (round(seconds * source.info["sfreq"]) for seconds in (_CHUNK, margin))
    for start in range(part.start, part.stop, step):
        stop, first = min(start + step, part.stop), max(start - extra, 0)
        samples = values_of(source, names, start=first, stop=stop + extra, reject_by_annotation="nan")
        good = np.r_[False, ~np.isnan(samples).all(axis=0), False]
        for begin, end in np.flatnonzero(np.diff(good)).reshape(-1, 2):
            inner = slice(max(start - first - begin, 0), min(stop - first, end) - begin)
            if inner.stop > inner.start + 1:
                yield samples[:, begin:end], inner


def _band_power(
    names: list[str], stretches: Iterable[Stretch], band: Band, rate: float
) -> tuple[Scatter, tuple[Floats, int]]:
    """Return the band's covariance, and its strongest stretch with the number of samples before that."""
    bandpass = zero_phase_filter(_ORDER, (band[0], band[1]), "bandpass", rate)
    width = band[1] - band[0]
    total, count, dof = np.zeros((len(names), len(names))), 0, 0.0
    strongest, most = (np.zeros((len(names), 1)), 0), -np.inf
    for samples, part in stretches:
        passed = bandpass(centred(samples))[:, part]
        products = (passed @ passed.conj().T).real
        if (strength := np.log(np.diag(products) / passed.shape[1] + 1e-300).mean()) > most:
            strongest, most = (passed, count), strength
        total, count = total + products, count + passed.shape[1]
        dof += max(2 * width * passed.shape[1] / rate, 1)
    if not count:
        raise ValueError("all of the window or of the baseline is marked as bad. Give other times.")
    return Scatter(names, total / count, dof, dof), strongest


def _blocks(names: list[str], conditions: Sequence[mne.BaseEpochs], window: slice, band: Band) -> Blocks:
    """Sum the band's products over runs of trials. Few trials are cut into parts instead."""
    rate, width, length = conditions[0].info["sfreq"], band[1] - band[0], window.stop - window.start
    fewest, trials = min(map(len, conditions)), sum(map(len, conditions))
    parts = max(min(-(-_FEWEST_BLOCKS // fewest), int(length / rate * width / 2)), 1)
    if parts * fewest < _FEWEST_BLOCKS / 2:
        raise ValueError(f"a condition has only {fewest} trials, too few to compare its power. Give more.")
    run = max(min(parts * trials // _USUAL_BLOCKS, parts * fewest // _FEWEST_BLOCKS), 1)
    bandpass = zero_phase_filter(_ORDER, (band[0], band[1]), "bandpass", rate)
    numbers = [parts * len(each) // run for each in conditions]
    sums, counts = np.zeros((sum(numbers), len(names), len(names))), np.zeros(sum(numbers))
    for each, number, start in zip(conditions, numbers, (0, numbers[0]), strict=True):
        passed = (bandpass(centred(trial))[:, window] for batch in batches(each, names) for trial in batch)
        for index, piece in enumerate(part for whole in passed for part in np.array_split(whole, parts, 1)):
            block = start + index * number // (parts * len(each))
            sums[block] += (piece @ piece.conj().T).real
            counts[block] += piece.shape[1]
    is_first = np.arange(len(sums)) < numbers[0]
    return Blocks(names, sums, counts, is_first, trials * max(2 * width * length / rate, 1))


def _neighbours(band: Band, info: mne.Info) -> Iterator[Band]:
    """Yield the bands below and above, as far as the recording's filters have left them."""
    width = band[1] - band[0]
    lowest, highest = max(1.5 * info["highpass"], band[0] / 3), 0.9 * min(info["lowpass"], info["sfreq"] / 2)
    below = max(band[0] - (1 + _GAP) * width, lowest), band[0] - min(_GAP * width, band[0] / 4)
    above = band[1] + _GAP * width, min(band[1] + (1 + _GAP) * width, highest)
    yield from (side for side in (below, above) if side[1] - side[0] > 0.1 * width)


def _from_neighbours(
    names: list[str], sides: list[Band], stretches: Any, window: slice, band: Band, rate: float
) -> MeasuredNoise:
    """Interpolate the power per hertz between the neighbouring bands, as a power of the frequency."""
    if not sides:
        raise ValueError(
            "the recording's filters leave no frequencies beside the band to take the noise from. Give a "
            "quiet stretch (--baseline, or baseline=) or a recording of noise (--cov, or noise_cov)."
        )
    found = [_band_power(names, stretches(window), side, rate)[0] for side in sides]
    densities = [each.matrix / (side[1] - side[0]) for each, side in zip(found, sides, strict=True)]
    variances = np.array([np.diag(density) for density in densities])
    live = (variances > 0).all(axis=0)
    levels = np.log(variances[:, live]).mean(axis=1) if live.any() else np.zeros(len(sides))
    wanted = np.interp(np.log(band).mean(), np.log(sides).mean(axis=1), levels)
    dof = sum(each.dof for each in found)
    matrix = sum(
        each.dof / dof * np.exp(wanted - level) * density
        for each, level, density in zip(found, levels, densities, strict=True)
    )
    named = " and ".join(f"{low:.3g} to {high:.3g} Hz" for low, high in sides)
    scatter = Scatter(names, np.multiply(matrix, band[1] - band[0]), dof, dof)
    return MeasuredNoise(scatter, f"The noise was estimated from the neighbouring frequencies, {named}")

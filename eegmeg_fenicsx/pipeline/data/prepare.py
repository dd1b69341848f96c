"""From a recording and a lead field to the arguments of `ias` and `sample`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, cast

import mne
import numpy as np

from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.parallel import from_root, summed
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.recordings.times import Span
from eegmeg_fenicsx.io.recordings.trials import trial_counts
from eegmeg_fenicsx.io.results.lead_frames import in_head_frame
from eegmeg_fenicsx.lead_field import LeadField
from eegmeg_fenicsx.pipeline.data.cleaning.combined import cleaned_noise, without_interpolated
from eegmeg_fenicsx.pipeline.data.cleaning.undeclared import with_known_reference
from eegmeg_fenicsx.pipeline.data.matching import placement, selection
from eegmeg_fenicsx.pipeline.data.matching.plausibility import in_plausible_units, warn_of_offset
from eegmeg_fenicsx.pipeline.data.noise.scatter import Scatter, rows_of, some
from eegmeg_fenicsx.pipeline.data.noise.sources import MeasuredNoise, NoiseSource, bads_of, measure_noise
from eegmeg_fenicsx.pipeline.data.prepared import Prepared, as_evoked
from eegmeg_fenicsx.pipeline.data.signals.band import Band, Rhythm, take_band
from eegmeg_fenicsx.pipeline.data.signals.response import (
    RECORDING,
    Response,
    ends,
    take_monitors,
    take_response,
)
from eegmeg_fenicsx.sensors.labels import match_names


def prepare(
    lead: LeadField,
    average: mne.Evoked | None,
    *,
    trials: mne.BaseEpochs | Sequence[mne.BaseEpochs] | None = None,
    raw: mne.io.BaseRaw | None = None,
    stimulus_locked: bool = True,
    window: Span | None = None,
    baseline: Span | None = None,
    noise: NoiseSource | None = None,
    bads: Iterable[str] = (),
    ica: Any = None,
    band: Band | None = None,
    only: str | None = None,
    remove_offset: bool = True,
) -> Prepared:
    """Match a lead field with a response and its noise. Collective; only rank 0's recordings are read.

    Args:
        lead: With channel names.
        average: The whole epoch. A band in `trials` or `raw` needs none.
        trials: Its single trials, or those of each condition that it combines.
        raw: The continuous data that it was cut from.
        stimulus_locked: False for a plain stretch of continuous data.
        window: In seconds. By default it starts at the stimulus.
        baseline: In seconds. By default it is the time before the stimulus.
        noise: The covariance of single trials, or a recording of noise. By default, the baseline.
        bads: Further bad channels.
        ica: The `mne.preprocessing.ICA` that cleaned the data, or is to.
        band: Localize the power between these frequencies in Hz, and not a time course.
        only: "eeg" or "meg", to use no other channels.
        remove_offset: Whether to subtract the default baseline too, as a given one is.
    """
    if lead.names is None:
        raise ValueError("the lead field has no channel names to match with the recording's. Give it names.")
    lead_names, gram = lead.names, summed(lead.comm, lead.local @ lead.local.T)
    if not np.isfinite(gram).all():
        raise ValueError("the lead field has values that are NaN or infinite. Compute it again.")

    def on_rank_zero() -> tuple[Prepared, list[int]]:
        groups = [trials] if isinstance(trials, mne.BaseEpochs) else list(trials or ())
        sources = groups or [raw if band is not None and raw is not None else average]
        info = (sources[0] if average is None else average).info
        bad = {*info["bads"], *selection.spelled_as_recorded(bads, info), *bads_of(noise, info)}
        names = selection.good_channels(info, bad, lead_names, only)
        names = placement.well_placed(lead.metadata, info, names)
        in_lead = match_names(info["ch_names"], lead_names)
        rows = [in_lead[name] for name in names]
        brain = Scatter(names, gram[np.ix_(rows, rows)])
        if band is None:
            options = {"stimulus_locked": stimulus_locked, "remove_offset": remove_offset}
            response = take_response(names, average, groups, raw, (window, baseline), **options)
            prepared = _cleaned(
                lead, response, measure_noise(noise, response, info, brain), info, brain, ica, bad
            )
            prepared = replace(prepared, epoch_monitors=take_monitors(average, bad, response, raw))
        else:
            rhythm = take_band(names, sources, band, (window, baseline), noise)
            prepared = _in_band(_cleaned(lead, rhythm.response, rhythm.noise, info, brain, ica, bad), rhythm)
        prepared.whole.comment = prepared.whole.comment if average is None else average.comment
        counts = trial_counts(average, groups) if stimulus_locked else ()
        return replace(prepared, lead=cast(LeadField, None), counts=counts), [
            in_lead[name] for name in prepared.whole.ch_names
        ]

    prepared, rows = from_root(lead.comm, on_rank_zero)
    picking = np.zeros((len(rows), len(lead_names)))
    picking[:, rows] = prepared.projector
    info = prepared.whole.info
    matched = replace(
        lead, local=picking @ lead.local, names=tuple(info["ch_names"]), kinds=tuple(info.get_channel_types())
    )
    return replace(prepared, lead=in_head_frame(matched, placement.to_recording_frame(lead.metadata, info)))


def _cleaned(
    lead: LeadField,
    response: Response,
    noise: MeasuredNoise,
    info: mne.Info,
    brain: Scatter,
    ica: Any,
    bads: set[str],
) -> Prepared:
    """Do all but match the lead field, which is split across the ranks."""
    names = _sound_channels(response, noise, info, brain)
    scatter, seen = (with_known_reference(each, info).pick(names) for each in (noise.scatter, response.seen))
    response, brain, noise = response.pick(names), brain.pick(names), replace(noise, scatter=scatter)
    cleaned = cleaned_noise(noise, seen, info, brain.matrix, ica)
    space, covariance, origin = cleaned.space, cleaned.noise, cleaned.origin
    if not response.has_offset_removed:
        warn_of_offset(response, covariance, space, brain.matrix)
    kinds, projector, quiet = space.kinds.tolist(), space.projector, response.quiet
    counts = ", ".join(f"{kinds.count(kind)} {kind}" for kind in dict.fromkeys(kinds))
    removed, averaged = len(names) - space.rank, round(response.trials, 1)
    log.info(f"Channels: {counts}; {len(bads)} bad; projected out: {removed}; trials: {averaged:g}.")
    log.info(origin)
    epoch = projector @ np.nan_to_num(response.epoch, posinf=0, neginf=0)
    picked = mne.pick_info(info, rows_of(names, info["ch_names"]), verbose="error")
    return Prepared(
        lead=lead,
        data=epoch[:, response.window],
        noise=covariance,
        noise_dof=noise.scatter.dof,
        window=ends(response.times[response.window]),
        whole=as_evoked(epoch, picked, response.times[0], "", response.trials),
        baseline=response.baseline,
        baseline_samples=projector @ some(quiet)
        if quiet is not None and np.isfinite(quiet).all() and quiet.any()
        else None,
        has_offset_removed=response.has_offset_removed,
        noise_origin=origin,
        projector=projector,
        sensor_positions=placement.sensor_positions(lead.metadata, info, names),
        bads=sorted(bads),
        data_rank=cleaned.data_rank,
    )


def _in_band(prepared: Prepared, rhythm: Rhythm) -> Prepared:
    power = rhythm.power.pick(prepared.whole.ch_names)
    selection.require_finite(RECORDING, power.names, np.diag(power.matrix))
    data, noise = prepared.rising_patterns(
        prepared.projector @ power.matrix @ prepared.projector.T, power.dof
    )
    prepared.whole.comment = name = f"{rhythm.band[0]:g} to {rhythm.band[1]:g} Hz"
    if not data.size:
        warn(f"Nothing from {name} rises above the noise.")
        data = np.zeros((len(data), 1))
    return replace(prepared, data=data, noise=noise, window=rhythm.window, band=rhythm.band)


def _sound_channels(response: Response, noise: MeasuredNoise, info: mne.Info, brain: Scatter) -> list[str]:
    """Return the channels whose data and noise can be believed."""
    lacking = set(response.names) - set(noise.scatter.names)
    names = selection.without(
        response.names, lacking, "are not in the covariance", "Give this recording's covariance."
    )
    variances = np.diag(noise.scatter.pick(names).matrix)
    names = selection.without_flat(names, info, response.pick(names).epoch, variances)
    response, scatter = response.pick(names), noise.scatter.pick(names)
    selection.require_finite(RECORDING, names, response.epoch[:, response.window])
    selection.require_finite("the noise", names, np.diag(scatter.matrix))
    selection.require_finite("the covariance", names, scatter.matrix)
    names = in_plausible_units(response, scatter, selection.kinds_of(info, names))
    names = selection.without_copies(response.seen.pick(names))
    return without_interpolated([scatter.pick(names), response.seen.pick(names)], info, brain.pick(names))

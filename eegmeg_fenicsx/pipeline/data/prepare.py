"""From a recording and a lead field to the arguments of `ias` and `sample`."""

from dataclasses import replace
from typing import Any, cast

import mne
import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.parallel import from_root, summed
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.recordings.trials import trial_counts
from eegmeg_fenicsx.io.results.lead_frames import in_head_frame
from eegmeg_fenicsx.lead_field import LeadField
from eegmeg_fenicsx.pipeline.data.cleaning.combined import cleaned_noise, without_interpolated
from eegmeg_fenicsx.pipeline.data.cleaning.undeclared import with_known_reference
from eegmeg_fenicsx.pipeline.data.given import Given
from eegmeg_fenicsx.pipeline.data.matching import placement, selection
from eegmeg_fenicsx.pipeline.data.matching.plausibility import (
    in_plausible_units,
    warn_of_drift,
    warn_of_offset,
)
from eegmeg_fenicsx.pipeline.data.noise.scatter import Scatter, rows_of, some
from eegmeg_fenicsx.pipeline.data.noise.sources import MeasuredNoise
from eegmeg_fenicsx.pipeline.data.prepared import Prepared, as_evoked
from eegmeg_fenicsx.pipeline.data.signals.band import Rhythm
from eegmeg_fenicsx.pipeline.data.signals.power_change import changed_columns
from eegmeg_fenicsx.pipeline.data.signals.response import (
    RECORDING,
    Response,
    ends,
    take_monitors,
)
from eegmeg_fenicsx.sensors.labels import match_names


def prepare(lead: LeadField, average: mne.Evoked | None, **choices: Any) -> Prepared:
    """Match a lead field with a response and its noise. Collective; only rank 0's recordings are read.

    The lead field needs channel names. `choices` are the other fields of `Given`.
    """
    if lead.names is None:
        raise ValueError("the lead field has no channel names to match with the recording's. Give it names.")
    given = Given(average, **choices)
    lead_names, gram = lead.names, summed(lead.comm, lead.local @ lead.local.T)
    if not np.isfinite(gram).all():
        raise ValueError("the lead field has values that are NaN or infinite. Compute it again.")

    def on_rank_zero() -> tuple[Prepared, list[int]]:
        names = placement.well_placed(lead.metadata, given.info, given.good_channels(lead_names))
        in_lead = match_names(given.info["ch_names"], lead_names)
        rows = [in_lead[name] for name in names]
        brain = Scatter(names, gram[np.ix_(rows, rows)])
        response, noise, rhythm = given.measure(brain)
        prepared = _cleaned(lead, given, response, noise, brain)
        if rhythm is None:
            monitors = take_monitors(average, given.all_bads, response, given.raw)
            prepared = replace(prepared, epoch_monitors=monitors)
        else:
            prepared = _in_band(prepared, rhythm)
        prepared.whole.comment = prepared.whole.comment if average is None else average.comment
        rows = [in_lead[name] for name in prepared.whole.ch_names]
        return replace(prepared, lead=cast(LeadField, None)), rows

    prepared, rows = from_root(lead.comm, on_rank_zero)
    picking = np.zeros((len(rows), len(lead_names)))
    picking[:, rows] = prepared.projector
    info = prepared.whole.info
    matched = replace(
        lead,
        local=picking @ lead.local,
        skull_slope=_picked_slope(lead, picking),
        names=tuple(info["ch_names"]),
        kinds=tuple(info.get_channel_types()),
    )
    return replace(prepared, lead=in_head_frame(matched, placement.to_recording_frame(lead.metadata, info)))


def _picked_slope(lead: LeadField, picking: Floats) -> Floats | None:
    if lead.skull_slope is None:
        return None
    filled = lead.skull_slope.any(axis=1)  # most rows are those of MEG
    return picking[:, filled] @ lead.skull_slope[filled]


def _cleaned(
    lead: LeadField, given: Given, response: Response, noise: MeasuredNoise, brain: Scatter
) -> Prepared:
    """Do all but match the lead field, which is split across the ranks."""
    info, bads = given.info, given.all_bads
    names = _sound_channels(response, noise, info, brain)
    scatter, seen = (with_known_reference(each, info).pick(names) for each in (noise.scatter, response.seen))
    response, brain, noise = response.pick(names), brain.pick(names), replace(noise, scatter=scatter)
    cleaned = cleaned_noise(noise, seen, info, brain.matrix, given.ica)
    space, covariance, origin = cleaned.space, cleaned.noise, cleaned.origin
    drifts = given.band is None and warn_of_drift(response, covariance, space, brain.matrix, info)
    if not (response.has_offset_removed or drifts):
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
        counts=trial_counts(given.average, given.groups) if given.stimulus_locked else (),
        steps=given.steps,
    )


def _in_band(prepared: Prepared, rhythm: Rhythm) -> Prepared:
    power = rhythm.power.pick(prepared.whole.ch_names)
    selection.require_finite(RECORDING, power.names, np.diag(power.matrix))
    prepared.whole.comment = name = f"{rhythm.band[0]:g} to {rhythm.band[1]:g} Hz"
    if rhythm.blocks is None:
        cleaned = prepared.projector @ power.matrix @ prepared.projector.T
        data, noise = prepared.rising_patterns(cleaned, power.dof)
        prepared = replace(prepared, band_power=(cleaned, prepared.noise))
    else:
        white = prepared.whitener() @ prepared.projector
        data, noise, ratios = changed_columns(rhythm.blocks.pick(power.names), white, prepared.noise)
        prepared = replace(prepared, power_ratios=tuple(ratios.tolist()))
    if not data.size:
        outcome = "rises above the noise" if rhythm.blocks is None else "differs by more than chance"
        warn(f"Nothing from {name} {outcome}.")
        data = np.zeros((len(data), 1))
    return replace(prepared, data=data, noise=noise, window=rhythm.window, band=rhythm.band)


def _sound_channels(response: Response, noise: MeasuredNoise, info: mne.Info, brain: Scatter) -> list[str]:
    """Return the channels whose data and noise can be believed."""
    names = response.names
    variances = np.diag(noise.scatter.pick(names).matrix)
    names = selection.without_flat(names, info, response.pick(names).epoch, variances)
    response, scatter = response.pick(names), noise.scatter.pick(names)
    selection.require_finite("the noise", names, np.diag(scatter.matrix))
    selection.require_finite("the covariance", names, scatter.matrix)
    names = in_plausible_units(response, scatter, selection.kinds_of(info, names))
    names = selection.without_copies(response.seen.pick(names))
    return without_interpolated([scatter.pick(names), response.seen.pick(names)], info, brain.pick(names))

"""The job of `--each`: localize every event, group them, and localize each group's onset and peak."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from eegmeg_fenicsx.anatomy.atlases import place_of
from eegmeg_fenicsx.anatomy.masks import Mask
from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.cautions import collected, muted, warn
from eegmeg_fenicsx.core.parallel import from_root
from eegmeg_fenicsx.core.progress import log, progress_bar, quietly
from eegmeg_fenicsx.inverse.findings import find
from eegmeg_fenicsx.inverse.model.build import build_model
from eegmeg_fenicsx.inverse.noise.whitening import whitener
from eegmeg_fenicsx.inverse.posterior.diagnostics import SamplingWarning
from eegmeg_fenicsx.inverse.posterior.focal import focal_posterior
from eegmeg_fenicsx.inverse.results import Posterior, Source
from eegmeg_fenicsx.inverse.uncertainty import resolve_uncertainty
from eegmeg_fenicsx.io.reading import FileError
from eegmeg_fenicsx.io.recordings.recording import Recording
from eegmeg_fenicsx.io.recordings.times import OpenSpan, samples
from eegmeg_fenicsx.io.recordings.trials import batches
from eegmeg_fenicsx.pipeline.data.prepared import Prepared, as_evoked
from eegmeg_fenicsx.pipeline.data.signals.response import RECORDING, take_monitors
from eegmeg_fenicsx.pipeline.localize.atlas_choice import seen_from
from eegmeg_fenicsx.pipeline.localize.contrasts import Contrast
from eegmeg_fenicsx.pipeline.localize.estimation import Context, Method, checked_input, localize_contrast
from eegmeg_fenicsx.pipeline.localize.localization import Localizations
from eegmeg_fenicsx.pipeline.spikes.comparison import compared, nearness
from eegmeg_fenicsx.pipeline.spikes.grouping import group_events, lags, with_like_fields
from eegmeg_fenicsx.pipeline.spikes.phases import onset_and_peak
from eegmeg_fenicsx.viz.analysis import RESEARCH_ONLY, Event

_WINDOW = (-0.05, 0.05)  # seconds about a mark: a spike, without the slow wave after it
_BASELINE = (-0.45, -0.05)  # seconds from the window's start
_FLANK = 0.05  # seconds on each side of the window, against which a spike stands out from slow drift
_SHORT_CHAINS: dict[str, Any] = {"chains": 2, "warmup": 100, "draws": 100}


def event_spans(
    recording: Recording, conditions: Sequence[str], window: OpenSpan | None, baseline: OpenSpan | None
) -> tuple[OpenSpan, OpenSpan | None]:
    """Return the window and the baseline about each mark. A spike starts before its mark. Not collective."""
    if recording.kind == "averages":
        raise FileError(
            f"{recording.path} holds averages, and --each needs events. Give continuous data or epochs."
        )
    if recording.kind == "continuous" and not conditions:
        names = ", ".join(map(repr, recording.names))
        remedy = (
            f"Give --condition with one of: {names}." if names else "It has none. Mark them as annotations."
        )
        raise FileError(f"--each needs the name of the events in {recording.path}. {remedy}")
    window = _WINDOW if window is None else window
    if (
        baseline is None
        and recording.kind == "continuous"
        and np.array(window, object).shape == (2,)
        and window[0] is not None
    ):
        baseline = (window[0] + _BASELINE[0], window[0] + _BASELINE[1])
    return window, baseline


def localize_each(
    contrast: Contrast,
    prepared: Prepared,
    method: Method,
    context: Context,
    mask: Mask | None,
    said: Sequence[list[str]],
) -> Localizations:
    """`prepared` is the mean of all events, whose channels and noise each one shares. Collective."""
    trials, comm = contrast.trials, prepared.lead.comm
    marks = from_root(comm, lambda: _marks(contrast))
    log.info(f"Localizing {len(marks)} events, each by itself.")
    events, strongest = [], []
    with progress_bar(len(marks), "Events") as bar:
        for row, mark in enumerate(marks):
            posterior = _short_posterior(
                _mean_of(prepared, trials, np.array([row]), np.zeros(1, int)), method
            )
            events.append(_event(row + 1, float(mark), posterior, context, mask))
            strongest.append(posterior.leading)
            bar.update()
    groups = from_root(comm, lambda: _aligned_groups(strongest, trials, prepared))

    found = Localizations()
    averages = {f"group {number}": group for number, group in enumerate(groups, 1)}
    for name, (rows, shifts) in (
        averages or {"all events": (np.arange(len(marks)), np.zeros(len(marks), int))}
    ).items():
        mean = _mean_of(prepared, trials, rows, shifts)
        for phase, window in from_root(comm, lambda: onset_and_peak(mean)).items():  # noqa: B023
            label = f"{name} at its {phase}" if groups else f"{name} at their {phase}"
            log.info(f"\nLocalizing {label}, {1e3 * window[0]:.0f} to {1e3 * window[1]:.0f} ms.")
            with collected() as own:
                if not groups and len(marks) > 1:
                    warn("No two events were seen to share a source, so this mean of all may mix several.")
                part = Contrast(f"{contrast.name}: {label}", label)
                localized = localize_contrast(part, mean.within(window), method, context, [*said, own])
            analysis, summary = (
                replace(localized.analysis, is_spike=True),
                {**localized.summary, "notice": RESEARCH_ONLY},
            )
            found[label] = compared(replace(localized, analysis=analysis, summary=summary), mask)
    for number, (rows, shifts) in enumerate(groups, 1):
        for row, shift in zip(rows, shifts, strict=True):
            events[row] = replace(events[row], group=number, lag=shift / prepared.whole.info["sfreq"])
    found.events = events
    return found


def _marks(contrast: Contrast) -> Floats:
    """In seconds from the recording's start. Epochs may have been resampled, and do not tell it."""
    trials: Any = contrast.trials
    if contrast.raw is None:
        return np.full(len(trials), np.nan)
    return (trials.events[:, 0] - contrast.raw.first_samp) / contrast.raw.info["sfreq"]


def _aligned_groups(
    sources: Sequence[Source | None], trials: Any, prepared: Prepared
) -> list[tuple[Ints, Ints]]:
    """Marks are set by eye, and a mean of spikes that are out of step has no sharp onset."""
    kinds, variances = np.array(prepared.whole.get_channel_types()), np.diag(prepared.noise)
    # Whitening would make one electrode's artefact as loud as the spike, so each kind is only scaled.
    sizes = np.sqrt([variances[kinds == kind].mean() for kind in kinds])
    start, stop = np.clip(np.add(prepared.window, [-_FLANK, _FLANK]), *prepared.epoch_times[[0, -1]])
    flanked = prepared.within((start, stop)).single_trials(trials) / sizes[:, None]
    groups = with_like_fields(group_events(sources, prepared.lead.positions), flanked)
    white, windows = whitener(prepared.noise, len(kinds), kinds.tolist()), prepared.single_trials(trials)
    return [(rows, lags(white @ windows[rows])) for rows in groups]


def _mean_of(prepared: Prepared, trials: Any, rows: Ints, shifts: Ints) -> Prepared:
    """Return the mean of some events, each moved earlier by its shift. Only rank 0 has `trials`."""

    def average() -> tuple[Floats, dict[str, Floats]]:
        times, total = np.arange(len(trials.times)), 0
        singles = (each for batch in batches(trials, trials.ch_names, rows) for each in batch)
        for values, shift in zip(singles, shifts, strict=True):
            total += values[:, np.clip(times + shift, 0, len(times) - 1)] / len(rows)
        mean = as_evoked(np.asarray(total), trials.info, trials.times[0], "", len(rows))
        epoch = mean.data[mne.pick_channels(mean.ch_names, prepared.whole.ch_names, ordered=True)]
        if prepared.has_offset_removed and prepared.baseline is not None:
            epoch -= epoch[:, samples(RECORDING, mean, prepared.baseline, "--baseline")].mean(
                axis=1, keepdims=True
            )
        monitors = take_monitors(mean, set(prepared.bads), prepared, None)  # type: ignore[arg-type]
        return prepared.projector @ np.nan_to_num(epoch, posinf=0, neginf=0), monitors

    epoch, monitors = from_root(prepared.lead.comm, average)
    whole, quiet = prepared.whole.copy(), prepared.baseline_samples
    whole.data, whole.nave, louder = epoch, len(rows), prepared.whole.nave / len(rows)
    return replace(
        prepared,
        whole=whole,
        noise=louder * prepared.noise,
        baseline_samples=None if quiet is None else np.sqrt(louder) * quiet,
        counts=(len(rows),),
        epoch_monitors=monitors,
    ).within(prepared.window)


def _short_posterior(event: Prepared, method: Method) -> Posterior:
    with muted(), quietly(), warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)  # the event keeps its own warnings
        head = resolve_uncertainty(method.uncertainty, event.lead.metadata, own_prior=False)
        model = build_model(checked_input(event), head)
        return focal_posterior(find(model, seed=method.seed, **_SHORT_CHAINS))


def _event(number: int, mark: float, posterior: Posterior, context: Context, mask: Mask | None) -> Event:
    time = None if np.isnan(mark) else mark
    event = Event(number=number, time=time, verdict=posterior.verdict, warnings=posterior.warnings)
    if not posterior.sources:
        return event
    source = posterior.sources[0]
    place = place_of(
        source.position, posterior.frames, context.atlas and seen_from(context.atlas, posterior.frames)
    )
    return replace(
        event,
        position=source.position,
        mni=place.mni,
        label=place.label,
        radius=source.radius,
        probability=source.probability,
        nearness=nearness(mask, source.position, posterior, source) if mask else None,
    )

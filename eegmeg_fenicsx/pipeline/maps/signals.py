"""The job of `eegmeg signals`: each area's signed signal, as MNE's Raw, Epochs or Evoked."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.parallel import Comm, collectively, from_root, on_root, or_world
from eegmeg_fenicsx.core.progress import log, speak_for
from eegmeg_fenicsx.io.atomic import PathLike, check_writable
from eegmeg_fenicsx.io.reading import concerning
from eegmeg_fenicsx.io.recordings.recording import InMemory, Recording
from eegmeg_fenicsx.io.recordings.times import OpenSpan, Span, samples
from eegmeg_fenicsx.io.signals_file import Mixing, mixed, require_name, write_signals
from eegmeg_fenicsx.lead_field import LeadField
from eegmeg_fenicsx.pipeline.data.inputs import as_ica, as_noise
from eegmeg_fenicsx.pipeline.data.prepare import prepare
from eegmeg_fenicsx.pipeline.data.prepared import as_evoked
from eegmeg_fenicsx.pipeline.data.signals.filtered import filtered
from eegmeg_fenicsx.pipeline.data.signals.response import continuous_pieces
from eegmeg_fenicsx.pipeline.localize import lead_fields
from eegmeg_fenicsx.pipeline.localize.arguments import (
    as_list,
    chosen_heads,
    forward_options,
    is_path,
    opened_with,
)
from eegmeg_fenicsx.pipeline.localize.atlas_choice import chosen_atlas, given_atlas, seen_from
from eegmeg_fenicsx.pipeline.maps.areas import along_main_direction, area_filters
from eegmeg_fenicsx.pipeline.maps.operators import current_operator

_MOST_SAMPLES = 40_000  # of trials, which show the cleaning and the areas' directions


def area_signals(
    recording: PathLike | InMemory,
    *,
    condition: str | int | Sequence[str | int] | None = None,
    window: OpenSpan | None = None,
    baseline: OpenSpan | None = None,
    filter: tuple[float | None, float | None] | None = None,
    bads: Sequence[str] = (),
    cov: PathLike | mne.Covariance | mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw | None = None,
    ica: Any = None,
    head: PathLike | Sequence[PathLike] | None = None,
    lead_field: PathLike | mne.Forward | LeadField | None = None,
    atlas: PathLike | None = None,
    output: PathLike | None = None,
    comm: Comm | None = None,
    **forward: Any,
) -> Any:
    """Return each area's signed signal in A·m, with the areas' names as channels. Collective.

    One linear filter serves all times and conditions. The other arguments are those of `localize`.

    Args:
        recording: A file that MNE reads, or averages, epochs or continuous data.
        condition: The trials or the averages to take; all by default. Continuous data are cut into
            trials around these events.
        window: The times to keep, in seconds; None is an end of the data.
        baseline: The times whose mean is subtracted from each trial or average. By default, nothing is.
        cov: The noise covariance, or a recording of noise. By default all sensors of a kind are equally
            noisy, since ongoing activity is the signal.
        output: A file to write, whose name ends in _raw.fif, -epo.fif or -ave.fif.

    Returns:
        A Raw, which reads the recording when it is asked for data. For trials, Epochs. For one average an
        Evoked, and for several a list. Only rank 0 has it, and the others get None.
    """
    comm = lead_field.comm if isinstance(lead_field, LeadField) else or_world(comm)
    speak_for(comm)
    with collectively(comm):
        options = forward_options(forward, "area_signals")
        heads = chosen_heads(head, lead_field, options)
    files: list[Any] = [each for each in (recording, lead_field, cov) if is_path(each)]
    opened = noise = areas = sample = None
    with collectively(comm, idle=True):
        if comm.rank == 0:
            opened, noise = opened_with(recording, options), as_noise(cov)
            opened = opened if filter is None else filtered(opened, filter, noise)
            parts = _parts(opened, [str(each) for each in as_list(condition)], window, baseline)
            spans = [
                _samples(opened.path, parts[0], *each)
                for each in ((window, "window"), (baseline, "baseline"))
            ]
            if output is not None:
                require_name(Path(output), parts[0])
                check_writable(output, inputs=files)
            with concerning(opened.path):
                sample = _sample(parts)
            noise, ica = _even_noise(sample) if noise is None else noise, as_ica(ica) or opened.contents.ica
            areas = given_atlas(atlas)
            if head is None and lead_field is None:
                lead_fields.doubt_a_missing_head(options)

    if lead_field is None:
        model = options.with_default_sources()
        lead = lead_fields.cached_lead_field(heads, opened, model, lambda sensors: None, comm)[0]
    else:
        lead = lead_fields.given_lead_field(lead_field, options.mri, comm)[0]
    if (areas := from_root(comm, lambda: chosen_atlas(areas, lead))) is None:
        raise ValueError("This head has no areas, since it has no MNI transform. Give --mri or --atlas.")
    with concerning(*files):
        choices: dict[str, Any] = {"noise": noise, "ica": ica, "bads": as_list(bads), "only": options.only}
        prepared = prepare(lead, sample, stimulus_locked=False, **choices)
    operator = current_operator(prepared.lead, prepared.noise)
    names, vectors, outward = area_filters(operator, prepared.lead, seen_from(areas, prepared.lead.frames))
    log.info(f"Areas: {len(names)} of {areas.name}.")
    weights = along_main_direction(vectors, prepared.epoch, outward) @ prepared.projector
    mixing = Mixing(weights, prepared.whole.ch_names, names)

    def work() -> Any:
        signals = mixed(parts, mixing, *spans)
        if output is not None:
            write_signals(Path(output), signals)
        return signals

    return on_root(comm, work)


def _parts(
    opened: Recording, conditions: list[str], window: OpenSpan | None, baseline: OpenSpan | None
) -> list[Any]:
    """Return one Raw, or some Evoked, or some Epochs."""
    for span, name in ((window, "window"), (baseline, "baseline")):
        if span is not None and np.array(span, object).shape != (2,):
            raise ValueError(f"{name} must be two times in seconds, not {span!r}.")
    if not conditions:
        if opened.raw is not None and baseline is not None:
            raise ValueError("--baseline is for trials and averages. Give --condition, or leave it out.")
        whole = opened.raw if opened.contents.epochs is None else opened.contents.epochs
        return list(opened.contents.averages) or [whole]
    ends = [[end for end in span or () if end is not None] for span in (window, baseline)]
    taken = opened.take_several(conditions, [(each[0], each[-1]) if each else None for each in ends])
    parts = [each.average if each.trials is None else each.trials for each in taken]
    for code, (part, each) in enumerate(zip(parts, taken, strict=True), 1):
        if each.trials is not None:
            part.event_id, part.events[:, 2] = {each.label: code}, code
    return parts


def _samples(path: str, data: Any, span: OpenSpan | None, name: str) -> slice | None:
    if span is None:
        return None
    closed: Span = (
        data.times[0] if span[0] is None else span[0],
        data.times[-1] if span[1] is None else span[1],
    )
    return samples(path, data, closed, f"--{name}")


def _sample(parts: list[Any]) -> mne.Evoked:
    """Join stretches from all over the recording, each without its mean."""
    first = parts[0]
    if isinstance(first, mne.io.BaseRaw):
        stretches = list(continuous_pieces(first, first.ch_names))
    elif isinstance(first, mne.Evoked):
        stretches = [each.data for each in parts]
    else:
        most = max(_MOST_SAMPLES // (len(first.times) * len(parts)), 1)
        stretches = [
            trial
            for each in parts
            for trial in each.get_data(item=slice(None, None, -(-len(each) // most)), verbose="error")
        ]
    if not stretches:
        raise ValueError("all of it is marked as bad. Remove some of those annotations.")
    joined = np.hstack([each - each.mean(axis=1, keepdims=True) for each in stretches])
    return as_evoked(joined, first.info, 0.0, "", 1)


def _even_noise(sample: mne.Evoked) -> mne.Covariance:
    """Give each kind of sensor its median variance, which only weighs the kinds against each other."""
    kinds, variances = np.array(sample.get_channel_types()), np.nan_to_num(sample.data.var(axis=1))
    typical: Floats = np.ones(len(kinds))
    for kind in set(kinds):
        if len(live := variances[(kinds == kind) & (variances > 0)]):
            typical[kinds == kind] = np.median(live)
    return mne.Covariance(typical, sample.ch_names, [], [], 1)

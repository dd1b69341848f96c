"""The job of `eegmeg localize`: read, get a lead field, localize each response, and write."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import mne

from eegmeg_fenicsx.core.cautions import collected, warn
from eegmeg_fenicsx.core.parallel import Comm, collectively, from_root, or_world
from eegmeg_fenicsx.core.progress import log, speak_for
from eegmeg_fenicsx.core.threads import one_blas_thread
from eegmeg_fenicsx.inverse.problem import check_counts
from eegmeg_fenicsx.inverse.uncertainty import UncertaintyLike, resolve_uncertainty
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.mask_file import read_mask
from eegmeg_fenicsx.io.reading import concerning
from eegmeg_fenicsx.io.recordings.times import OpenSpan, Span
from eegmeg_fenicsx.io.sensors.sensor_files import SensorFile
from eegmeg_fenicsx.lead_field import LeadField
from eegmeg_fenicsx.pipeline.data.inputs import as_ica, as_noise
from eegmeg_fenicsx.pipeline.data.prepare import prepare
from eegmeg_fenicsx.pipeline.data.signals.filtered import filtered
from eegmeg_fenicsx.pipeline.localize import lead_fields
from eegmeg_fenicsx.pipeline.localize.arguments import (
    as_list,
    chosen_heads,
    forward_options,
    is_list,
    is_path,
    opened_with,
)
from eegmeg_fenicsx.pipeline.localize.atlas_choice import chosen_atlas, given_atlas
from eegmeg_fenicsx.pipeline.localize.contrasts import Taken, take_contrasts
from eegmeg_fenicsx.pipeline.localize.early_checks import (
    require_reachable_atlas,
    require_room_for_draws,
    require_room_for_window,
    require_usable_data,
)
from eegmeg_fenicsx.pipeline.localize.estimation import Context, Method, localize_contrast
from eegmeg_fenicsx.pipeline.localize.localization import Localization, Localizations
from eegmeg_fenicsx.pipeline.localize.peak_window import strongest_window
from eegmeg_fenicsx.pipeline.localize.results_folder import require_room, write_results
from eegmeg_fenicsx.pipeline.maps.methods import DEFAULT_MAP, map_method
from eegmeg_fenicsx.pipeline.rehearsal import compile_sampler_aside
from eegmeg_fenicsx.pipeline.spikes.comparison import compared, placed_mask
from eegmeg_fenicsx.pipeline.spikes.each import event_spans, localize_each

_MOST_SHARED = 0.1  # of the window; the two often meet in one sample


def localize(
    recording: PathLike | mne.Evoked | Sequence[mne.Evoked] | mne.BaseEpochs | mne.io.BaseRaw,
    *,
    condition: str | int | Sequence[str | int] | None = None,
    difference: bool = False,
    window: OpenSpan | None = None,
    peak: bool = False,
    each: bool = False,
    compare: PathLike | None = None,
    baseline: OpenSpan | None = None,
    band: tuple[float, float] | None = None,
    filter: tuple[float | None, float | None] | None = None,
    reject: bool | Mapping[str, float] = False,
    bads: Sequence[str] = (),
    cov: PathLike | mne.Covariance | mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw | None = None,
    ica: Any = None,
    head: PathLike | Sequence[PathLike] | None = None,
    lead_field: PathLike | mne.Forward | LeadField | None = None,
    atlas: PathLike | None = None,
    sample: bool = False,
    draws: int = 1000,
    seed: int = 0,
    uncertainty: UncertaintyLike = None,
    distributed: bool = False,
    map: str = DEFAULT_MAP,
    output: PathLike | None = None,
    command: str = "",
    comm: Comm | None = None,
    **forward: Any,
) -> Localization | Localizations:
    """Find and name the sources of a recording, as `eegmeg localize` does. Collective.

    Times are in seconds and lengths in metres. MNE's objects are taken from rank 0, and are not changed.

    Args:
        recording: A file that MNE reads, or averages, epochs or continuous data.
        condition: The name or event code of the response, or a list of them.
        difference: Also localize the first condition minus each other one. For a band, its rises and falls.
        window: The times to localize; by default, from the stimulus on. None is an end of the data.
        peak: Narrow the window to the strongest response in it.
        each: Localize every event of the condition by itself, group the events by their sources, and localize
            each group's mean at its onset and its peak. It implies `sample`. For research only.
        compare: A lesion or a resection to measure the sources against: a volume, or a table of points.
        baseline: The times that give the offset and the noise; by default, those before the stimulus.
        band: Localize the rhythm between these frequencies in Hz, instead of an average.
        filter: First pass only the frequencies between these two in Hz. An end of 0 or None is open.
        reject: Leave out trials of unusual amplitude, or those above limits such as `{"eeg": 150e-6}`.
        bads: Channels to leave out, besides those that the recording marks.
        cov: The noise covariance of single trials, a recording of noise, or the file of either.
        ica: The `mne.preprocessing.ICA` that cleaned the recording, or its file.
        head: A head's file, files or folder, or a template; "mni152" by default. Its lead field is cached.
        lead_field: A lead field that is made already, in place of `head`.
        atlas: A volume of numbered areas, or "aal". By default the head's own parcellation, or else AAL.
        sample: Sample the posterior, for credible regions.
        draws: The draws kept in each of four chains.
        seed: Of the sampler.
        uncertainty: How wrong the head model may be, as in `sample`.
        distributed: Let the estimate spread, for activity that is not a few dipoles.
        map: The kind of `Localization.map`: "hierarchical", "eLORETA", "dSPM" or "LCMV".
        output: A folder for the report and all other files. Without it, nothing is written.
        command: The line that reproduces the run, for the report.
        comm: The communicator; COMM_WORLD by default, or that of a LeadField.
        **forward: Options of `eegmeg forward` under their own names, such as `trans`, `grid` and `mri`.

    Returns:
        A `Localization`. For a list of conditions, or with `each`, a dict of them by name.

    See Also:
        apply_inverse: A source estimate alone, also for single trials.
    """
    comm = lead_field.comm if isinstance(lead_field, LeadField) else or_world(comm)
    speak_for(comm)
    several = is_list(condition)
    conditions = [str(it) for it in as_list(condition)]
    with collectively(comm):
        options = forward_options(forward)
        method = Method(sample or each, draws, seed, uncertainty, distributed, map_method(map))
        if each and (len(conditions) > 1 or difference or peak or distributed or band is not None):
            raise ValueError(
                "--each takes the events of one --condition, and finds their onsets and peaks itself. "
                "Leave out further conditions, --difference, --peak, --band and --distributed."
            )
        _check_choices(method, conditions, difference, peak, band)
        heads = chosen_heads(head, lead_field, options)

    # Every other input is read first, so that a fault in one does not wait for the lead field.
    opened = noise = areas = mask = None
    taken = recording if isinstance(recording, Taken) else None
    with collected() as shared, collectively(comm, idle=True):
        if comm.rank == 0:
            opened = taken.opened if taken else opened_with(recording, options)
            if each:
                window, baseline = event_spans(opened, conditions, window, baseline)
            if band is None:
                require_room_for_window(opened.raw, window, lead_field, options)
            noise, ica = as_noise(cov), as_ica(ica) or opened.contents.ica
            opened = opened if filter is None else filtered(opened, filter, noise)
            spans, rhythm = (window, baseline), band is not None
            asked = (conditions, spans, difference, rhythm, reject, as_list(bads))
            contrasts = taken.contrasts() if taken else take_contrasts(opened, *asked)
            if cov is None and band is None:
                noise = opened.noise
            areas = given_atlas(atlas)
            mask = None if compare is None else read_mask(compare)
            if output is not None:
                require_room(Path(output), [contrast.label for contrast in contrasts])
            if head is None and lead_field is None:
                lead_fields.doubt_a_missing_head(options)
    outlines = comm.bcast([it.without_data() for it in contrasts] if comm.rank == 0 else None)
    choices: dict[str, Any] = {"noise": noise, "ica": ica, "bads": as_list(bads)}
    choices |= {"band": band, "only": options.only}
    files = [it for it in (recording, lead_field, cov) if is_path(it)]

    def before_solving(sensors: SensorFile) -> None:
        with concerning(*files):
            for contrast in contrasts:
                require_usable_data(contrast, sensors.info["ch_names"], choices)
        if areas is not None:
            require_reachable_atlas(areas, heads, options)
        compile_sampler_aside()

    with collected() as of_the_model:
        if lead_field is None:
            model = options.with_default_sources()
            lead, scalp = lead_fields.cached_lead_field(
                heads, opened, model, before_solving, comm, for_sampling=method.sample
            )
        else:
            lead, scalp = lead_fields.given_lead_field(lead_field, options.mri, comm)
        areas = from_root(comm, lambda: chosen_atlas(areas, lead))
        mask = from_root(comm, lambda: mask and placed_mask(mask, lead))

    inputs = {"recording": recording, "lead_field": lead_field, "cov": cov}
    inputs = {name: _shown(given) for name, given in inputs.items()}
    inputs |= {"head": heads or None, "command": command}
    context = Context(inputs, scalp, options.mri, areas, opened and opened.info)
    found = Localizations()
    for contrast in contrasts if comm.rank == 0 else outlines:
        if len(outlines) > 1:
            log.info(f"\nLocalizing '{contrast.label}'.")
        with collected() as warnings, one_blas_thread():
            with concerning(*files):
                prepared = prepare(lead, **contrast.given, **choices)
            if taken:
                taken.keep(contrast, prepared)
            if peak:
                prepared = prepared.within(strongest_window(prepared))
                start, end = 1e3 * prepared.times[[0, -1]]
                log.info(f"Window: {start:.0f} to {end:.0f} ms, around the strongest response.")
            if noise is None:
                _warn_of_a_shared_stretch(prepared.window, prepared.baseline)
            said = [shared, of_the_model, warnings]
            if each:
                found = localize_each(
                    contrast, prepared, method, context, mask, [list(part) for part in said]
                )
            else:
                found[contrast.label] = compared(
                    localize_contrast(contrast, prepared, method, context, said), mask
                )
    if output is not None:
        with one_blas_thread():
            write_results(Path(output), found, comm)
    return found if several or each else next(iter(found.values()))


def _check_choices(method: Method, conditions: list[str], difference: bool, peak: bool, band: object) -> None:
    check_counts(1, draws=method.draws)
    check_counts(0, seed=method.seed)
    if method.sample:
        require_room_for_draws(method.draws)
    resolve_uncertainty(method.uncertainty, {}, own_prior=False)
    if difference and len(conditions) < 2:
        raise ValueError("--difference needs two conditions or more. Repeat --condition.")
    if band is not None and peak:
        raise ValueError("--peak is for averages, and --band for rhythms. Leave one out.")
    if method.distributed and method.sample:
        raise ValueError("--sample looks for a few focal sources, and --distributed does not. Leave one out.")


def _warn_of_a_shared_stretch(window: Span, baseline: Span | None) -> None:
    if baseline is None or not window[0] < window[1]:
        return
    if min(window[1], baseline[1]) - max(window[0], baseline[0]) > _MOST_SHARED * (window[1] - window[0]):
        warn("The baseline overlaps the window, so the response counts as noise. Give other times.")


def _shown(given: Any) -> str | None:
    if given is None:
        return None
    return os.fspath(given) if is_path(given) else f"{type(given).__name__} in memory"

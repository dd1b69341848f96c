"""Our solvers on MNE's objects."""

from collections.abc import Mapping, Sized
from dataclasses import replace
from typing import Any, Literal

import mne
import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.cautions import collected
from eegmeg_fenicsx.core.memory import require_memory
from eegmeg_fenicsx.core.parallel import Comm, collectively, concatenated, from_root, or_world
from eegmeg_fenicsx.inverse.courses import inverse_kernel
from eegmeg_fenicsx.inverse.ias.estimate import ias
from eegmeg_fenicsx.inverse.mcmc.sampling import sample
from eegmeg_fenicsx.inverse.results import Result
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.recordings.recording import warn_of_shielding
from eegmeg_fenicsx.io.recordings.times import OpenSpan, Span
from eegmeg_fenicsx.io.recordings.trials import average_of
from eegmeg_fenicsx.io.results.mne_forward import from_forward
from eegmeg_fenicsx.io.results.result_maps import as_vectors
from eegmeg_fenicsx.io.results.source_estimates import on_source_space
from eegmeg_fenicsx.lead_field import LeadField
from eegmeg_fenicsx.pipeline.data.inputs import as_ica, as_noise
from eegmeg_fenicsx.pipeline.data.noise.scatter import correlation_time, outer_sum
from eegmeg_fenicsx.pipeline.data.noise.sources import NoiseSource
from eegmeg_fenicsx.pipeline.data.prepare import prepare
from eegmeg_fenicsx.pipeline.data.prepared import Prepared
from eegmeg_fenicsx.pipeline.data.signals.band import Band


def apply_inverse(
    evoked: mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw,
    forward: mne.Forward | LeadField,
    noise_cov: NoiseSource | PathLike | None = None,
    *,
    method: Literal["ias", "sample"] = "ias",
    pick_ori: Literal["vector"] | None = None,
    return_result: bool = False,
    comm: Comm | None = None,
    window: OpenSpan | None = None,
    baseline: OpenSpan | None = None,
    band: Band | None = None,
    ica: Any = None,
    uncertainty: Any = None,
    **options: Any,
) -> Any:
    """Estimate the currents of a response, as an MNE source estimate in A·m on every rank.

    Channels match by name. Bad channels, the reference, projectors, other cleaning and the number of
    averaged trials are taken into account. All samples share their variances, so give a `window`
    around the response, or crop `evoked` to it.

    Args:
        evoked: An average, which may be complex. Epochs give a list with an estimate for each trial,
            under variances that come from all trials. Continuous data need a `band`.
        forward: Any forward solution, or a lead field with channel names.
        noise_cov: The noise covariance of single trials, a recording of noise, or the file of either.
            Without it, the noise and the offset come from the baseline.
        method: "ias" for the MAP estimate, or "sample" for the posterior mean.
        pick_ori: "vector" for x, y and z in the head frame. By default, free orientations give their
            magnitude, and fixed ones keep their sign or phase.
        return_result: Also return the Estimate or the Posterior, whose positions are in the head frame.
            Its `warnings` include those about the data.
        comm: The communicator for a Forward; COMM_WORLD by default.
        window: The times to localize, in seconds; None is an end of the data. By default all, but for
            a band in trials, all from the stimulus on.
        baseline: The times whose mean is subtracted, and which hold only noise. By default, those
            before the stimulus; with `noise_cov`, these are not subtracted.
        band: Two frequencies in Hz. The estimate is then one map of the band's rms currents.
        ica: The `mne.preprocessing.ICA` that cleaned the data, or its file.
        uncertainty: How wrong the head model may be, as for `ias` and `sample`.
        **options: For `ias` or `sample`, such as `prior`.
    """
    if method not in ("ias", "sample"):
        raise ValueError(f'method must be "ias" or "sample", not {method!r}.')
    if pick_ori not in (None, "vector"):
        raise ValueError(f'pick_ori must be None or "vector", not {pick_ori!r}.')
    if not isinstance(evoked, mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw):
        raise ValueError(f"evoked must be an mne.Evoked, Epochs or Raw, not {type(evoked).__name__}.")
    if isinstance(evoked, mne.io.BaseRaw) and band is None:
        raise ValueError(
            "Continuous data need band=(low, high). For a time course, give Epochs or an Evoked."
        )
    lead = forward if isinstance(forward, LeadField) else from_forward(forward, or_world(comm))
    bads = [] if isinstance(forward, LeadField | None) else forward["info"]["bads"]
    window = _closed("window", window or (None if band else (None, None)), evoked)
    baseline = _closed("baseline", baseline, evoked)
    with collected() as warned:
        warn_of_shielding(evoked.info, "The recording")
        with collectively(lead.comm):
            noise, ica = as_noise(noise_cov), as_ica(ica)
            parts = _parts(evoked)
        prepared = prepare(
            lead,
            **parts,
            window=window,
            baseline=baseline,
            noise=noise,
            bads=[name for name in bads if name in evoked.ch_names],
            ica=ica,
            band=band,
            remove_offset=noise is None,
        )
    data, covariance, quiet = prepared.data, prepared.noise, prepared.baseline_samples
    trials = None
    if isinstance(evoked, mne.BaseEpochs) and band is None:
        count = len(parts["trials"])
        size = 8 * count * data.shape[1] * (lead.shape[1] if pick_ori else len(lead.positions))
        remedy = "Use a shorter window, fewer trials or a coarser grid."
        require_memory(lead.comm, size * lead.comm.size, f"The currents of {count:,} trials", remedy)
        trials = from_root(lead.comm, lambda: prepared.single_trials(parts["trials"]))
        if (patterns := _trial_patterns(prepared, trials))[0].size:
            (data, covariance), quiet = patterns, None
    estimator = ias if method == "ias" else sample
    result: Result = estimator(
        prepared.lead, data, covariance, uncertainty=uncertainty, baseline=quiet, **options
    )
    result = replace(result, warnings=tuple(dict.fromkeys([*lead.comm.bcast(warned), *result.warnings])))

    space, vector = lead.metadata.get("source_space"), pick_ori == "vector"
    estimate: Any
    if trials is not None:
        kernel = concatenated(lead.comm, inverse_kernel(result, prepared.lead, len(trials) * prepared.noise))
        kernel = kernel.reshape(len(lead.positions), lead.components, -1)
        estimate = [_as_estimate(result, kernel @ trial, space, prepared.evoked, vector) for trial in trials]
    elif band is not None:
        estimate = _as_estimate(result, _rms(_currents(result)), space, prepared.evoked, vector)
    else:
        estimate = source_estimate(result, space, prepared.evoked, vector=vector)
    return (estimate, result) if return_result else estimate


def source_estimate(
    result: Result, space: Mapping[str, Any] | None, evoked: mne.Evoked, *, vector: bool = False
) -> Any:
    """Gather a result on the source space that a lead field's metadata describe. Collective."""
    return _as_estimate(result, _currents(result), space, evoked, vector)


def _closed(name: str, span: OpenSpan | None, recording: Any) -> Span | None:
    if span is None:
        return None
    first, last, step = recording.times[0], recording.times[-1], 1 / recording.info["sfreq"]
    if not isinstance(span, Sized) or len(span) != 2:
        raise ValueError(f"{name} must be two times in seconds, not {span!r}.")
    start, stop = first if span[0] is None else span[0], last if span[1] is None else span[1]
    if not first - 1.5 * step <= start <= stop <= last + 1.5 * step:
        raise ValueError(
            f"{name} must be two rising times in seconds, from {first:.4g} to {last:.4g}, not {span!r}."
        )
    return float(start), float(stop)


def _parts(recording: Any) -> dict[str, Any]:
    """Return the arguments of `prepare` that hold the recording."""
    if isinstance(recording, mne.io.BaseRaw):
        return {"average": None, "raw": recording}
    if isinstance(recording, mne.Evoked):
        return {"average": recording}
    with mne.use_log_level("error"):
        trials = recording if recording.preload else recording.copy().drop_bad()
        if not len(trials):
            raise ValueError("The Epochs have no trial left. Reject fewer.")
        return {"average": average_of(trials), "trials": trials}


def _trial_patterns(prepared: Prepared, trials: Floats) -> tuple[Floats, Floats]:
    """Return the patterns that rise above the noise in single trials, in phase or not, and their noise."""
    count, _, times = trials.shape
    power = outer_sum(trials) / (count * times)
    dof = count * max(times / correlation_time(trials - trials.mean(axis=0), prepared.noise), 1)
    columns, noise = prepared.rising_patterns(power / count, dof)  # the noise is that of their average
    return np.sqrt(count) * columns, count * noise


def _currents(result: Result) -> Floats:
    """Gather (locations, components, times), which are complex if the data were."""
    whole = concatenated(result.currents.comm.tompi4py(), result.currents.array_r.copy())
    return whole.view(result.predicted.dtype).reshape(len(result.positions), result.components, -1)


def _rms(currents: Floats) -> Floats:
    """Return one column with each location's rms current, along its main direction."""
    powers, directions = np.linalg.eigh(currents @ currents.mT / currents.shape[2])
    return directions[:, :, -1:] * np.sqrt(np.abs(powers.sum(axis=1)))[:, None, None]


def _as_estimate(
    result: Result, currents: Floats, space: Mapping[str, Any] | None, evoked: mne.Evoked, vector: bool
) -> Any:
    data: Any
    if not vector:
        data = currents[:, 0] if result.components == 1 else np.linalg.norm(currents, axis=1)
    elif (data := as_vectors(result, currents)) is None:
        raise ValueError("The lead field does not give its sources' directions, so pick_ori must be None.")
    return on_source_space(np.array(data), space, evoked.times[0], evoked.info["sfreq"])

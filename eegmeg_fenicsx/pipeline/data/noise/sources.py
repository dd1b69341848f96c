"""The noise as it was measured: from a covariance, from another recording, or from the response's own."""

from dataclasses import dataclass, field, replace
from typing import Any

import mne
import numpy as np
from scipy.linalg import block_diag

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.io.sensors.info_points import MEG_KINDS
from eegmeg_fenicsx.pipeline.data.matching.selection import kinds_of
from eegmeg_fenicsx.pipeline.data.noise.scatter import Scatter, centred, measure, with_true_dof
from eegmeg_fenicsx.pipeline.data.signals.filtering import zero_phase_filter
from eegmeg_fenicsx.pipeline.data.signals.response import (
    FEWEST_SAMPLES,
    MOST_RECORDED,
    Response,
    continuous_pieces,
    some_trials,
    values_of,
)
from eegmeg_fenicsx.sensors.labels import match_names

type NoiseSource = mne.Covariance | mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked

_LOWEST_CUTOFF = 0.5  # Hz. Removing a piece's mean does the work of a lower high-pass filter.
_FILTER_ORDER = 6  # steep, like the filters that data are usually given
_EMPTY_ROOM = "an empty room"
_SHORTEST_BASELINE = 20  # samples; with fewer, an empty room alone says more
_ONE_PATTERN = 0.99  # of the variance: inputs that are connected to nothing pick up the same


@dataclass(frozen=True, eq=False)
class MeasuredNoise:
    """A covariance on the data's scale, not yet cleaned or regularized.

    Attributes:
        origin: A sentence that says where it came from, without its full stop.
        projections: Those that have acted on it, or that it asks for.
        floor: An empty room's covariance on some of the channels, below which the noise cannot lie.
    """

    scatter: Scatter
    origin: str
    projections: list[mne.Projection] = field(default_factory=list)
    floor: Scatter | None = None


def bads_of(source: NoiseSource | None, info: mne.Info) -> list[str]:
    """Return the source's bad channels, as the recording spells them."""
    if source is None:
        return []
    bads = source["bads"] if isinstance(source, mne.Covariance) else source.info["bads"]
    return [name for name, row in _rows_in(source, info).items() if source.ch_names[row] in bads]


def measure_noise(
    source: NoiseSource | None, response: Response, info: mne.Info, brain: Scatter
) -> MeasuredNoise:
    """Return the noise of as many of the response's channels as the source has."""
    if source is None:
        return _from_response(response, brain, info)
    if isinstance(source, mne.Covariance):
        return from_covariance(source, response.names, info, response.trials)
    names, stretches, what = recorded_noise(source, response.names, info)
    stretches = _filtered_alike(centred(stretches), source.info, info) / np.sqrt(max(response.trials, 1))
    noise = MeasuredNoise(
        measure(names, stretches, brain), f"The noise was estimated from {what}", active_projections(source)
    )
    if what.endswith(_EMPTY_ROOM) and _has_usable_baseline(response):
        own = _from_response(response, brain, info)  # only this holds the brain's noise
        origin = f"{own.origin}, and is nowhere less than in {what}"
        return replace(noise, scatter=own.scatter, origin=origin, floor=noise.scatter)
    rest = [name for name in response.names if name not in names]
    if not rest or response.quiet is None or set(kinds_of(info, rest)) & set(kinds_of(info, names)):
        return noise
    ours, theirs = _from_response(response.pick(rest), brain, info).scatter, noise.scatter
    both = Scatter(
        names + rest,
        block_diag(theirs.matrix, ours.matrix),
        min(ours.count, theirs.count),
        min(ours.dof, theirs.dof),
    )
    others = " and ".join(sorted(set(kinds_of(info, rest)))).upper()
    return replace(
        noise, scatter=both, origin=f"{noise.origin}, and for {others} from {response.quiet_origin}"
    )


def from_covariance(cov: mne.Covariance, names: list[str], info: mne.Info, trials: float) -> MeasuredNoise:
    rows = _rows_in(cov, info)
    names = [name for name in names if name in rows]
    picks = [rows[name] for name in names]
    matrix = (np.diag(cov.data) if cov.data.ndim == 1 else cov.data)[np.ix_(picks, picks)]
    scatter = Scatter(names, matrix.real / max(trials, 1))
    if scatter.is_diagonal:
        return MeasuredNoise(scatter, "The noise is the diagonal covariance that was given", cov["projs"])
    if (count := cov["nfree"] or 0) <= 1:  # what people write when they do not know
        return MeasuredNoise(scatter, "The noise is the covariance that was given", cov["projs"])
    # A covariance does not record its filter, which should have been the data's.
    passed = _share_passed(info)
    origin = f"The noise is the covariance that was given, of {count:,.0f} samples"
    return MeasuredNoise(replace(scatter, count=count, dof=passed * count), origin, cov["projs"])


def recorded_noise(source: Any, names: list[str], info: mne.Info) -> tuple[list[str], Floats, str]:
    """Return the channels that a recording of noise covers, its stretches as single trials, and its name."""
    rows = _rows_in(source, info)
    names = [name for name in names if name in rows]
    if not names:
        raise ValueError(
            f"the recording of noise has none of the channels in use; it has {source.ch_names[0]} and so on. "
            "Give one from the same system."
        )
    source, spelled = _at_grade(source, info), [source.ch_names[rows[name]] for name in names]
    if isinstance(source, mne.io.BaseRaw):
        stretches = continuous_pieces(source, spelled)
    else:
        onset = int(np.sum(source.times < 0))
        quiet = onset if FEWEST_SAMPLES <= onset < len(source.times) else len(source.times)
        if isinstance(source, mne.Evoked):
            stretches = values_of(source, spelled)[None, :, :quiet] * np.sqrt(source.nave)
        else:
            stretches = some_trials(source, spelled, MOST_RECORDED, slice(quiet))
    if not len(stretches) or stretches.shape[2] < FEWEST_SAMPLES:
        raise ValueError("the recording of noise has next to no samples that are not bad. Give a longer one.")
    seconds = f"{stretches[:, 0].size / source.info['sfreq']:.3g} s"
    meg = np.isin(kinds_of(info, names), MEG_KINDS)
    if meg.all() and source.info["dev_head_t"] is None:
        return names, stretches, f"{seconds} of {_EMPTY_ROOM}"
    if not meg.all() and _is_empty_room(source.info, stretches[0, ~meg]):
        if not meg.any():
            raise ValueError(
                "the recording of noise is of an empty room, which says nothing about electrodes. "
                "Leave it out, so that the baseline is used."
            )
        return np.array(names)[meg].tolist(), stretches[:, meg], f"{seconds} of {_EMPTY_ROOM}"
    what = "the plus-minus average" if getattr(source, "comment", "") == "plus-minus" else "another recording"
    return names, stretches, f"{seconds} of {what}"


def active_projections(source: Any) -> list[mne.Projection]:
    return [projection for projection in source.info["projs"] if projection["active"]]


def _from_response(response: Response, brain: Scatter, info: mne.Info) -> MeasuredNoise:
    if response.quiet is None:
        raise ValueError(
            f"the data have no baseline of at least {FEWEST_SAMPLES} samples to estimate the noise from. "
            "Give them uncropped, with --window and --baseline (in Python, window= and baseline=), "
            "or give a covariance or a recording of noise (--cov, or noise_cov)."
        )
    scatter = with_true_dof(
        response.all_quiet or measure(response.names, response.quiet), response.quiet, brain
    )
    # A short stretch cannot show how slow it is, but the filter tells.
    scatter = replace(scatter, dof=min(scatter.dof, max(_share_passed(info) * scatter.count, 1)))
    return MeasuredNoise(scatter, f"The noise was estimated from {response.quiet_origin}")


def _share_passed(info: mne.Info) -> float:
    """Return how many independent samples the recording's filters leave, for each one that it has."""
    return float(np.clip(2 * (info["lowpass"] - info["highpass"]) / info["sfreq"], 0.01, 1))


def _has_usable_baseline(response: Response) -> bool:
    quiet = response.quiet
    if quiet is None or quiet[:, 0].size < _SHORTEST_BASELINE:
        return False
    return bool(np.isfinite(quiet).all() and quiet.any())


def _rows_in(source: NoiseSource, info: mne.Info) -> dict[str, int]:
    return match_names(info["ch_names"], source.ch_names)


def _is_empty_room(info: mne.Info, electrodes: Floats) -> bool:
    if not set(info.get_channel_types()) & set(MEG_KINDS):
        return False
    powers = np.linalg.svd(np.nan_to_num(centred(electrodes)), compute_uv=False) ** 2
    return info["dev_head_t"] is None or (len(powers) > 4 and powers[0] >= _ONE_PATTERN * powers.sum())


def _at_grade(source: Any, info: mne.Info) -> Any:
    grades = source.info.compensation_grade, info.compensation_grade
    if None in grades or grades[0] == grades[1]:
        return source
    try:
        with mne.use_log_level("error"):
            return source.copy().apply_gradient_compensation(grades[1])
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"the recording of noise is at CTF compensation grade {grades[0]}, and cannot be brought to the "
            f"data's grade {grades[1]}. Give it with its reference channels."
        ) from error


def _filtered_alike(stretches: Floats, theirs: mne.Info, ours: mne.Info) -> Floats:
    """Take from the noise the frequencies that the data have lost."""
    cutoffs = {}
    if ours["lowpass"] < 0.9 * min(theirs["lowpass"], theirs["sfreq"] / 2):
        cutoffs["lowpass"] = ours["lowpass"]
    if max(theirs["highpass"], _LOWEST_CUTOFF) < ours["highpass"] < theirs["sfreq"] / 2:
        cutoffs["highpass"] = ours["highpass"]
    for kind, cutoff in cutoffs.items():
        stretches = zero_phase_filter(_FILTER_ORDER, cutoff, kind, theirs["sfreq"])(stretches)
    return stretches

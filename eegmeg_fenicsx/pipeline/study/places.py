"""Where an effect is: the centre about which people's sources scatter, and its 90% region.

A candidate is one point of the common grid, or a dipole with its mirror image. Each person's data give each
candidate a likelihood. Three things then widen the group's region: the people's scatter about the centre,
the choice of people, and the errors of the model that they all share. Nothing here communicates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter, uniform_filter1d
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.inverse.problem import times_transpose
from eegmeg_fenicsx.pipeline.study.grid import STEP, common_grid
from eegmeg_fenicsx.pipeline.study.records import Record

RESAMPLINGS = 200
SCATTERS = (0.008, 0.013, 0.02)  # metres along each axis, of people's sources as their heads show them
ELSEWHERE = 0.05  # the share of people whose data show something else
# Errors that people share do not average out. So however many people there are, they tell the best place
# from a typical one by at most these log odds. It is calibrated on the benchmark's development heads.
MOST_EVIDENCE = 40.0
# The same for a map, whose square stands in for the log likelihood.
_MOST_EVIDENCE_OF_A_MAP = 10.0
_UNSEEN_NOISE = 0.06  # of the background's power, in patterns that the rest of the epoch happens to lack
_SHARP_ERROR = 0.03  # of a field's error is each sensor's own, and the rest is like other sources' fields
_MISFIT = 0.5  # of the head's error; the rest moves the source, which the scatter stands for
_LEAST_ERROR = 0.1  # of a field: no point of the grid is exactly a patch
_MIRROR = np.array([-1, 1, 1])
_LEAST_APART = 0.04  # metres; a closer pair is one source


@dataclass(frozen=True, eq=False)
class Place:
    """One centre in MNI space, or one in each hemisphere, and the 90% radius of each, in metres."""

    centres: Floats
    radius: float


def log_likelihoods(record: Record, span: tuple[float, float], margin: float) -> Floats:
    """Return each candidate's, for the span's mean. It is NaN where the person's head has no source.

    A dipole may point anywhere, since people's folds differ. The noise is the rest of the epoch, and the
    head's error, which grows with the field.
    """
    data, times = record.contrast / (np.abs(record.contrast).max() or 1), record.times
    nearest = np.abs(times - np.mean(span)).argmin()
    inside = ((times >= span[0]) & (times <= span[1])) | (np.arange(len(times)) == nearest)
    field = data[:, inside].mean(axis=1)
    rest = data[:, (times < span[0] - margin) | (times > span[1] + margin)]
    noise = rest @ rest.T / max(rest.shape[1], 1)
    if rest.any():  # a mean over the span keeps only this share of it
        noise *= np.sum(uniform_filter1d(rest, inside.sum(), axis=1) ** 2) / np.sum(rest**2)

    sizes, pairs = np.linalg.norm(record.gain, axis=(1, 2)), _pairs()
    gain, power = record.gain / sizes.clip(1e-12)[:, None, None], field @ field + 1e-30
    any_field = np.tensordot(gain, gain, axes=((0, 1), (0, 1))) / np.count_nonzero(sizes)
    error = _UNSEEN_NOISE * np.trace(noise) + max(_MISFIT * record.head_error, _LEAST_ERROR) ** 2 * power
    noise += error * (any_field + _SHARP_ERROR * np.eye(len(field)) / len(field))
    white = np.linalg.inv(np.linalg.cholesky(noise))
    both = (gain[pairs[:, 0]] + gain[pairs[:, 1]] * _MIRROR[:, None]) / np.sqrt(2)
    gain = times_transpose(np.concatenate([gain, both]), np.sqrt(power) * white)
    values = _evidence(gain, white @ field)
    return np.where(np.r_[sizes, sizes[pairs].min(axis=1)] > 0, values, np.nan)


def place_of_people(likelihoods: Floats, seed: int) -> Place:
    """Fit the centre to (people, candidates) of `log_likelihoods`, and its scatter with it."""
    odds = np.exp(likelihoods - np.nanmax(likelihoods, axis=1, keepdims=True))
    odds = np.nan_to_num(odds / np.nanmean(odds, axis=1, keepdims=True), nan=1).clip(1e-15)
    counts = _resampled(len(odds), np.random.default_rng(seed))
    evidence = np.array(
        [counts @ np.log(ELSEWHERE + (1 - ELSEWHERE) * _scattered(odds, each)) for each in SCATTERS]
    )
    evidence = evidence[logsumexp(evidence, axis=2).argmax(axis=0), np.arange(len(counts))]
    evidence -= evidence.max(axis=1, keepdims=True)
    return _region(_pooled(evidence / (1 - np.median(evidence, axis=1, keepdims=True) / MOST_EVIDENCE)))


def place_of_maps(groups: Sequence[Floats], seed: int) -> Place:
    """Place the peak of one group's mean map, or of two groups' difference: (people, points, components)."""
    rng = np.random.default_rng(seed)
    means = [np.tensordot(_resampled(len(each), rng) / len(each), each, axes=1) for each in groups]
    powers = np.square(means[0] - sum(means[1:]), dtype=float).sum(axis=2)
    shares = _pooled(_MOST_EVIDENCE_OF_A_MAP * (powers / powers.max(axis=1, keepdims=True).clip(1e-300) - 1))
    return _region(np.r_[shares, np.zeros(len(_pairs()))])


@cache
def _pairs() -> Ints:
    """Return the points on the right that have a mirror image, each with it."""
    points = common_grid().points
    distances, mirrored = KDTree(points).query(points * _MIRROR)
    right = np.flatnonzero((distances < STEP / 2) & (2 * points[:, 0] > _LEAST_APART))
    return np.c_[right, mirrored[right]]


def _evidence(gain: Floats, field: Floats) -> Floats:
    """Return log p(field), but for a constant, under unit noise and moments of unit variance."""
    precision = (gain @ gain.mT).astype(float) + np.eye(gain.shape[1])
    fit = gain @ field
    explained = np.vecdot(fit, np.linalg.solve(precision, fit[..., None])[..., 0])
    return (explained - np.linalg.slogdet(precision)[1]) / 2


def _scattered(odds: Floats, scatter: float) -> Floats:
    """Return the mean of each person's odds around each candidate, among those of its kind."""
    grid, means = common_grid(), []
    kinds = (grid.indices, grid.indices[_pairs()[:, 0]])
    for indices, part in zip(kinds, np.split(odds, [len(grid.points)], axis=1), strict=True):
        volumes, voxels = np.zeros((1 + len(part), *(indices.max(axis=0) + 1))), (slice(None), *indices.T)
        volumes[voxels] = np.r_[np.ones((1, len(indices))), part]
        sums = gaussian_filter(volumes, scatter / STEP, mode="constant", axes=(1, 2, 3))[voxels]
        means.append(sums[1:] / sums[0])
    return np.concatenate(means, axis=1)


def _resampled(people: int, rng: np.random.Generator) -> Floats:
    return rng.multinomial(people, np.full(people, 1 / people), RESAMPLINGS).astype(np.float32)


def _pooled(evidence: Floats) -> Floats:
    """Return the mean of the resamplings' posteriors."""
    odds = np.exp(evidence, dtype=float)
    return (odds / odds.sum(axis=1, keepdims=True)).mean(axis=0)


def _region(shares: Floats) -> Place:
    """Return the likelier of one source and a pair. The radius holds 90% of all candidates, of both kinds."""
    points, pairs = common_grid().points, _pairs()
    single, paired = np.split(shares, [len(points)])
    if paired.sum() > single.sum():
        centres = np.tensordot(paired / paired.sum(), points[pairs], axes=1)
    else:
        centres = (single / single.sum() @ points)[None]
    distances = cdist(points, centres).min(axis=1)
    distances = np.r_[distances, distances[pairs].min(axis=1)]
    radius = np.quantile(distances, 0.9, weights=shares, method="inverted_cdf")
    return Place(centres, float(np.hypot(radius, STEP / 2)))  # a point stands for its cube

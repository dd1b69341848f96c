"""Where an effect is: the centre of the group's map, and how far that moves with the choice of people."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri, stdtrit

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.problem import times_transpose
from eegmeg_fenicsx.pipeline.study.records import Record

# Metres. Errors that all people share, such as a template's, which no resampling of them can show. It was
# set so that regions held 90% on the benchmark's development heads.
SHARED_ERROR = 0.024
RESAMPLINGS = 400
_TOP, _REACH = 0.25, 0.04  # the centre is that of the map's top quarter, within 40 mm of its peak
_LOADING = 0.1  # of the mean variance, added to the background's covariance
_FAINTEST_DIRECTION = 1e-4  # in power


def dipole_scan(record: Record, span: tuple[float, float], margin: float) -> Floats:
    """Return how much of the span's mean a dipole at each point explains, in units of the background.

    The dipole may point anywhere, since people's folds differ. The background is the rest of the epoch.
    """
    data, times = record.contrast, record.times
    nearest = np.abs(times - np.mean(span)).argmin()
    inside = ((times >= span[0]) & (times <= span[1])) | (np.arange(len(times)) == nearest)
    rest = data[:, (times < span[0] - margin) | (times > span[1] + margin)]
    rest = rest if rest.any() else np.abs(data).max() * np.eye(len(data))
    values, vectors = np.linalg.eigh(rest @ rest.T / rest.shape[1])
    white = (vectors / np.sqrt(values + _LOADING * values.mean() + 1e-300)).T
    gain = times_transpose(record.gain, white / np.abs(white).max())
    gram, fit = gain @ gain.mT, gain @ (white @ data[:, inside].mean(axis=1))
    size = np.trace(gram, axis1=1, axis2=2)[:, None, None]
    moments = np.linalg.solve(
        gram + np.where(size > 0, _FAINTEST_DIRECTION * size, 1) * np.eye(3), fit[..., None]
    )
    return np.sqrt(np.vecdot(fit, moments[..., 0]).clip(0))


def place(groups: Sequence[Floats], points: Floats, seed: int) -> tuple[Floats, float]:
    """Return the centre of one group's mean map, or of two groups' difference, and its 90% radius.

    Each group is (people, points, components).
    """
    rng, means = np.random.default_rng(seed), []
    for group in groups:
        counts = rng.multinomial(len(group), np.full(len(group), 1 / len(group)), RESAMPLINGS)
        means.append(np.tensordot(np.r_[np.ones((1, len(group))), counts] / len(group), group, axes=1))
    maps = np.linalg.norm(means[0] - sum(means[1:]), axis=2)
    highest = maps.max(axis=1, keepdims=True)
    weights = (maps - highest + _TOP * (highest - np.median(maps, axis=1, keepdims=True))).clip(0)
    weights *= cdist(points[maps.argmax(axis=1)], points) <= _REACH
    weights[np.arange(len(maps)), maps.argmax(axis=1)] += 1e-300  # a flat map
    centre, *others = weights @ points / weights.sum(axis=1, keepdims=True)
    # Resampling few people understates their scatter, by as much as a normal interval does against Student's.
    count = min(map(len, groups))
    widening = np.sqrt(count / (count - 1)) * stdtrit(count - 1, 0.95) / ndtri(0.95)
    scatter = widening * np.quantile(np.linalg.norm(np.array(others) - centre, axis=1), 0.9)
    return centre, float(np.hypot(scatter, SHARED_ERROR))

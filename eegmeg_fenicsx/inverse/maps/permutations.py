"""Whether there is an effect: MNE's permutation test of the largest height, over times and their scales.

MNE's tests take one number for each person and time, and a person has a whole map of vectors. So they are
given each person's sign or number in its stead, from which the statistic's function reads the permutation.
Values are (people, points, components, bins). Nothing here communicates.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from eegmeg_fenicsx.core.arrays import Floats

PERMUTATIONS = 1024
# Each bin is taken alone, against its surroundings, which takes slow drifts out, and smoothed.
SCALES = ("each bin", "against its surroundings", "smoothed")
CENTRE, SURROUNDINGS, SMOOTHING = 1, 4, 3  # the deviations of their Gaussians, in bins
_LOADING = 0.02  # of a point's variance, so that a direction that the sensors hardly see stays small


@dataclass(frozen=True, eq=False)
class Outcome:
    """The statistic's root mean square over the points at (scales, bins), and each permutation's largest."""

    heights: Floats
    largest: Floats

    def p(self, height: float) -> float:
        """Return the share of permutations that reach this height anywhere, to within rounding."""
        return float(np.mean(self.largest >= height * (1 - 1e-4)))

    def needed(self, level: float) -> float:
        """Return the height above which p is at most `level`."""
        return float(np.sort(self.largest)[-1 - int(level * len(self.largest) + 1e-9)])


def within_people(values: Floats, permutations: int, seed: int) -> Outcome:
    """Flip people's signs. The statistic is ‖Σ x‖², in units that no flip changes."""
    views = _views(values, alike=True)
    rows = views.reshape(len(views), -1)

    def heights(signs: Floats) -> Floats:
        sums = (signs.astype(rows.dtype) @ rows).reshape(views.shape[1:])
        return _over_points(np.einsum("slcb,slcb->slb", sums, sums) / views.shape[3])

    signs = np.ones((len(views), 1))
    largest = _largest(mne.stats.permutation_cluster_1samp_test, signs, heights, 0, permutations, seed)
    return Outcome(heights(signs[:, 0]), largest)


def between_groups(values: Floats, first: int, permutations: int, seed: int) -> Outcome:
    """Swap people between the `first` ones and the rest. Each group has its own variance, as in Welch's t."""
    # A weight for each person would turn their noise into a difference between the groups.
    views = _views(values - values.mean(axis=0), alike=False)
    rows, bins = views.reshape(len(views), -1), views.shape[4]
    energies = np.einsum("pslcb,pslcb->psl", views, views) / bins

    def heights(*groups: Floats) -> Floats:
        members = np.array([np.isin(np.arange(len(rows)), group) for group in groups], rows.dtype)
        sizes = members.sum(axis=1, keepdims=True)
        means = (members / sizes @ rows).reshape(2, *views.shape[1:])
        scatter = np.tensordot(members / sizes, energies, 1) - np.square(means).sum(axis=(3, 4)) / bins
        variance = (scatter / (sizes[..., None] - 1)).sum(axis=0)[..., None]
        squares = np.square(means[0] - means[1]).sum(axis=2)
        return _over_points(squares / np.where(variance > 0, variance, np.inf))

    groups = np.split(np.arange(len(rows), dtype=float)[:, None], [first])
    largest = _largest(mne.stats.permutation_cluster_test, groups, heights, 1, permutations, seed)
    return Outcome(heights(*(group[:, 0] for group in groups)), largest)


def _views(values: Floats, alike: bool) -> Floats:
    """Return (people, scales, points, components, bins), whitened at each point over people and bins.

    `alike` first gives all people the same mean square.
    """
    people, points, components, bins = values.shape
    values = (values / (np.abs(values).max() or 1)).astype(np.float32)
    kernels = _kernels(bins)
    views: Any = np.empty((people, len(kernels), points, components, bins), np.float32)
    for scale, kernel in enumerate(kernels):
        view = values @ kernel.astype(np.float32)
        for axes in ((0, 2, 3), (1, 2, 3))[: 1 + alike]:
            view /= np.sqrt(np.square(view).mean(axis=axes, keepdims=True)).clip(1e-18)
        covariances = (view @ view.mT).sum(axis=0, dtype=float) / bins
        loading = _LOADING * np.trace(covariances, axis1=1, axis2=2)[:, None, None] + 1e-9
        roots = np.linalg.cholesky(covariances + loading * np.eye(components))
        views[:, scale] = np.linalg.inv(roots).astype(np.float32) @ view
    return views


def _kernels(bins: int) -> list[Floats]:
    """Return a (bins, bins) matrix for each of `SCALES`. A few bins have only the first."""

    def gaussian(width: float) -> Floats:
        weights = np.exp(-0.5 * (np.subtract.outer(np.arange(bins), np.arange(bins)) / width) ** 2)
        return weights / weights.sum(axis=0)

    if bins <= SURROUNDINGS:
        return [np.eye(bins)]
    # Near an end, the surroundings lie on one side. Drift would stay, and the effect beside it would echo.
    inner = np.minimum(np.arange(bins), np.arange(bins)[::-1]) >= min(SURROUNDINGS - 1, bins // 4)
    return [np.eye(bins), (gaussian(CENTRE) - gaussian(SURROUNDINGS)) * inner, gaussian(SMOOTHING)]


def _over_points(statistic: Floats) -> Floats:
    return np.sqrt(np.square(statistic).mean(axis=1, dtype=float))


def _largest(
    test: Callable[..., Any], people: Any, heights: Callable[..., Floats], tail: int, count: int, seed: int
) -> Floats:
    def statistic(*groups: Floats) -> Floats:
        return heights(*(group[:, 0] for group in groups)).max(keepdims=True)[0]

    options = {"stat_fun": statistic, "buffer_size": None, "out_type": "mask", "verbose": "error"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Provided stat_fun|No clusters found")
        largest = test(people, 1e-30, count, tail, rng=np.random.default_rng(seed), **options)[3]
    return largest if len(largest) else np.zeros(1)  # where all is zero, MNE permutes nothing

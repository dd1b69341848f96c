"""Whether there is an effect: MNE's cluster test over time, on how much of the brain stands out in each bin.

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
# The statistic has a mean of 1 under noise, and passes the first at about one point in twenty. Its excess
# over that then averages about the second, above which bins form clusters. Neither bears on the test's level.
HIGH, CLUSTER_FORMING = 2.5, 0.05


@dataclass(frozen=True, eq=False)
class Outcome:
    """The `statistic` at (points, bins), and the largest cluster's mass: as observed, and then permuted."""

    statistic: Floats
    masses: Floats

    @property
    def heights(self) -> Floats:
        return _heights(self.statistic)

    def p(self, mass: float) -> float:
        """Return the share of permutations that reach this mass anywhere, to within rounding."""
        return float(np.mean(self.masses >= mass * (1 - 1e-4)))


def within_people(values: Floats, variances: Floats, permutations: int, seed: int) -> Outcome:
    """Flip people's signs. The statistic is ‖Σ x‖² over the points' `variances`, which no flip changes."""
    rows = values.reshape(len(values), -1)
    scales = (1 / np.where(variances > 0, variances, np.inf)[:, None]).astype(rows.dtype)

    def statistic(signs: Floats) -> Floats:
        sums = (signs.astype(rows.dtype) @ rows).reshape(values.shape[1:])
        return np.einsum("lcb,lcb->lb", sums, sums) * scales

    signs = np.ones((len(values), values.shape[3]))
    masses = _masses(mne.stats.permutation_cluster_1samp_test, signs, statistic, 0, permutations, seed)
    return Outcome(statistic(signs[:, 0]), masses)


def between_groups(values: Floats, first: int, permutations: int, seed: int) -> Outcome:
    """Swap people between the `first` ones and the rest. Each group has its own variance, as in Welch's t."""
    rows = values.reshape(len(values), -1)
    energies = np.einsum("plcb,plcb->pl", values, values) / values.shape[3]

    def statistic(*groups: Floats) -> Floats:
        members = np.array([np.isin(np.arange(len(rows)), group) for group in groups], rows.dtype)
        sizes = members.sum(axis=1, keepdims=True)
        means = (members / sizes @ rows).reshape(2, *values.shape[1:])
        scatter = members / sizes @ energies - np.einsum("glcb,glcb->gl", means, means) / values.shape[3]
        variance, difference = (scatter / (sizes - 1)).sum(axis=0), means[0] - means[1]
        return (
            np.einsum("lcb,lcb->lb", difference, difference)
            / np.where(variance > 0, variance, np.inf)[:, None]
        )

    groups = np.split(np.outer(np.arange(len(rows)), np.ones(values.shape[3])), [first])
    masses = _masses(mne.stats.permutation_cluster_test, groups, statistic, 1, permutations, seed)
    return Outcome(statistic(*(group[:, 0] for group in groups)), masses)


def _heights(statistic: Floats) -> Floats:
    return np.maximum(statistic - HIGH, 0).mean(axis=0, dtype=float)


def _masses(
    test: Callable[..., Any], people: Any, statistic: Callable[..., Floats], tail: int, count: int, seed: int
) -> Floats:
    def heights(*groups: Floats) -> Floats:
        return _heights(statistic(*(group[:, 0] for group in groups)))

    options = {"stat_fun": heights, "buffer_size": None, "out_type": "mask", "verbose": "error"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Provided stat_fun|No clusters found")
        masses = test(people, CLUSTER_FORMING, count, tail, rng=np.random.default_rng(seed), **options)[3]
    return masses if len(masses) else np.zeros(1)  # without a cluster, MNE permutes nothing

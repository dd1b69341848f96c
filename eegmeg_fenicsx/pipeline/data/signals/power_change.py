"""The patterns whose power differs between two conditions, by more than shuffling their trials gives."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.pipeline.data.noise.scatter import Scatter, rows_of
from eegmeg_fenicsx.pipeline.data.signals.power import MOST_COLUMNS, signed

_SHUFFLES, _LEVEL = 199, 0.05
_DIMENSIONS = (4, 8, 16, 32, 64)
_LARGEST_RATIO = 1e6  # for data without noise


@dataclass(frozen=True, eq=False)
class Blocks:
    """A band's covariance in blocks of about equal length, each from one of two conditions.

    Attributes:
        sums: (blocks, channels, channels), the sums of the samples' outer products.
        counts: The samples of each block.
        is_first: Whether it is of the first condition.
        dof: How many independent samples all are worth.
    """

    names: list[str]
    sums: Floats
    counts: Floats
    is_first: np.ndarray
    dof: float

    @property
    def pooled(self) -> Scatter:
        return Scatter(self.names, self.sums.sum(axis=0) / self.counts.sum(), self.dof, self.dof)

    def pick(self, names: list[str]) -> Self:
        rows = rows_of(names, self.names)
        return replace(self, names=names, sums=self.sums[:, rows][:, :, rows])


def changed_columns(blocks: Blocks, white: Floats, pooled: Floats) -> tuple[Floats, Floats, Floats]:
    """Return columns that stand for the change, their noise, and each one's ratio of the two powers.

    `white` cleans and whitens `pooled`, the covariance of both conditions, which no shuffle changes.
    There may be no column.
    """
    principal, gains, _ = np.linalg.svd(white * np.sqrt(np.abs(np.diag(pooled))), full_matrices=False)
    white, powers = principal.T[::-1] @ white, gains[::-1] ** -2
    sums, colour = white @ blocks.sums @ white.T, pooled @ white.T
    shuffled = np.random.default_rng(0).permuted(np.tile(blocks.is_first, (_SHUFFLES, 1)), axis=1)
    labels = np.vstack([blocks.is_first, shuffled])
    first, second = (each / (each @ blocks.counts)[:, None] for each in (labels, ~labels))
    filters = _changed_filters(sums, first - second)
    if not filters.size:
        return colour[:, :0], pooled / blocks.dof, np.empty(0)
    # Whatever the filter, what is steady cancels in its product with the difference. That leaves the
    # patterns that changed, and the shuffles show their errors.
    passed = sums @ filters
    products = np.tensordot(first - second, passed, 1)
    ours, theirs = (np.sum(filters * np.tensordot(each[0], passed, 1), axis=0) for each in (first, second))
    ours, theirs = np.maximum(ours, theirs / _LARGEST_RATIO), np.maximum(theirs, ours / _LARGEST_RATIO)
    errors = np.sqrt(np.mean(products[1:] ** 2, axis=(0, 2)))
    # An error along a pattern that changed does not move its source, so it counts as a usual direction's.
    shares = np.sqrt(np.median(powers) / (powers @ filters**2)).clip(max=1)
    quieter = np.eye(len(white)) - (filters * (1 - shares)) @ filters.T
    # The columns' mean outer product is the change in power, for the strongest.
    scale = np.sqrt(len(ours) / np.abs(ours - theirs).max())
    root = scale * colour @ quieter * errors
    return signed(scale * colour @ products[0]), root @ root.T, ours / theirs


def _changed_filters(sums: Floats, weights: Floats) -> Floats:
    """Return the eigenvectors of the difference that chance cannot explain, as orthonormal columns.

    Row 0 of `weights` gives the true difference of the blocks, and the others the shuffled ones. Chance
    grows with the dimension, so a change is sought among the first 4, 8, 16, … principal components.
    """
    sizes = sorted({min(size, sums.shape[1]) for size in _DIMENSIONS})
    differences = np.tensordot(weights, sums[:, : sizes[-1], : sizes[-1]], 1)
    largest = np.array([np.abs(np.linalg.eigvalsh(differences[:, :n, :n])).max(axis=1) for n in sizes])
    usual, spread = largest.mean(axis=1, keepdims=True), largest.std(axis=1, keepdims=True).clip(1e-12)
    limit = np.quantile(((largest - usual) / spread).max(axis=0), 1 - _LEVEL)  # holds for all sizes at once
    found = []
    for size, mean, deviation in zip(sizes, usual, spread, strict=True):
        changes, vectors = np.linalg.eigh(differences[0, :size, :size])
        scores = (np.abs(changes) - mean) / deviation
        kept = np.argsort(-scores)[: min(np.sum(scores > limit), MOST_COLUMNS)]
        found.append((len(kept), np.pad(vectors[:, kept], ((0, sums.shape[1] - size), (0, 0)))))
    return max(reversed(found), key=lambda each: each[0])[1]  # more components part the sources better

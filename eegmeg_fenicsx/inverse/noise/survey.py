"""The lead field as the noise fit sees it: few locations and few directions."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.spatial import KDTree
from scipy.special import logsumexp

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.parallel import concatenated, share
from eegmeg_fenicsx.core.runtime import threads_per_rank
from eegmeg_fenicsx.core.threads import in_threads
from eegmeg_fenicsx.inverse.gain import squared_norms
from eegmeg_fenicsx.inverse.problem import CheckedInput, times_transpose
from eegmeg_fenicsx.inverse.results import CREDIBLE

_COLUMNS = 2700  # of the lead field, for a first look everywhere: free dipoles about 12 mm apart
_NEARBY_COLUMNS = 180  # for a close look around the best of them
_KEPT_POWER = 0.999  # the share of the sources' fields that the kept directions hold
_FEWEST_DIRECTIONS = 80
_WORTH_A_THREAD = 100_000  # entries of the surveyed columns
_MOST_STEPS = 4  # of the climb from the best surveyed location


@dataclass(frozen=True, eq=False)
class Sighting:
    """The best place for one more source.

    Attributes:
        location: Its number.
        block: Its whitened columns, (components, directions).
        theta: The variance of its moment.
        moment: (components, columns of the data).
        gain: The log evidence that it adds there.
        rarity: What that falls by once it is averaged over all locations.
        radius: Of the ball around it that holds 90% of that average, in metres.
    """

    location: int
    block: Floats
    theta: float
    moment: Floats
    gain: float
    rarity: float
    radius: float


class Survey:
    """Evenly spread locations, and the directions that their fields reach. Collective.

    Attributes:
        given: The estimator's input.
        tree: The positions of all locations.
        basis: Takes whitened sensors to the eigenvectors of G ∝ MMᵀ, the largest eigenvalue first.
        whitener: Takes the sensors to the kept ones of these directions. Sources hardly reach the others.
        spectrum: The kept eigenvalues, whose mean over all directions is 1.
    """

    def __init__(self, given: CheckedInput) -> None:
        lead = given.lead
        self.given, self.tree = given, KDTree(lead.positions)
        self._spread = _spread_locations(lead.positions, _COLUMNS // lead.components)
        blocks = given.blocks(self._spread)
        powers = squared_norms(blocks)
        if not powers.any():  # the sensors see only a few locations, and none of these
            self._spread = np.arange(len(lead.positions))
            blocks = given.blocks(self._spread)
            powers = squared_norms(blocks)
        if not powers.any():
            raise ValueError("The lead field lies in the noise covariance's null space, so no source shows.")
        # Beside an implanted contact, one location would otherwise outweigh all others.
        most = np.quantile(powers[powers > 0], 0.9)
        rows = (blocks * np.sqrt(most / np.maximum(powers, most))[:, None, None]).reshape(-1, blocks.shape[2])
        spectrum, vectors = np.linalg.eigh(rows.T @ rows)
        spectrum, basis = np.maximum(spectrum[::-1], 0) / spectrum.mean(), vectors.T[::-1]
        # An eigenvector's sign is arbitrary, and would make a seed's chain depend on BLAS.
        self.basis = basis * np.copysign(1, basis @ np.random.default_rng(0).random(len(basis)))[:, None]
        kept = max(_FEWEST_DIRECTIONS, 1 + np.searchsorted(spectrum.cumsum(), _KEPT_POWER * spectrum.sum()))
        self.spectrum, self.whitener = spectrum[:kept], self.basis[:kept] @ given.whitener
        mine = times_transpose(blocks[share(len(blocks), lead.comm)], self.basis[:kept])
        self._shares = np.array_split(mine, min(threads_per_rank(), 1 + mine.size // _WORTH_A_THREAD))
        self._nearby: dict[int, tuple[Ints, Floats]] = {}

    def sight(self, data: Floats, covariance: Floats, taken: list[int]) -> Sighting:
        """Find the location, other than those taken, whose source adds most evidence under this noise.

        Ranks and threads share the first look everywhere.
        """
        root = inverse_root(covariance)
        data = root @ data
        mine = in_threads(lambda blocks: _weigh(times_transpose(blocks, root), data)[0], self._shares)
        everywhere = concatenated(self.given.lead.comm, np.concatenate(mine))
        everywhere[np.isin(self._spread, taken)] = -np.inf
        centre = self._agreed(self._spread, everywhere)
        for _ in range(_MOST_STEPS):
            near, blocks = self._around(centre)
            gains, thetas, moments = _weigh(times_transpose(blocks, root), data)
            gains[np.isin(near, taken)] = -np.inf
            best = self._agreed(near, gains)
            if best in near[: 1 + len(near) // 3]:
                break
            centre = best

        far = ~np.isin(self._spread, near)
        stands_for = max(self.tree.n - len(near), 1) / max(int(far.sum()), 1)
        odds = np.r_[gains, everywhere[far] + np.log(stands_for)]
        distances = np.linalg.norm(
            self.tree.data[np.r_[near, self._spread[far]]] - self.tree.data[best], axis=1
        )
        radius = np.quantile(distances, CREDIBLE, weights=np.exp(odds - odds.max()), method="inverted_cdf")
        k = int(np.argmax(near == best))
        rarity = np.log(self.tree.n) + gains[k] - logsumexp(odds)
        return Sighting(best, blocks[k], float(thetas[k]), moments[k], float(gains[k]), rarity, float(radius))

    def _around(self, location: int) -> tuple[Ints, Floats]:
        """Return the locations nearest to this one, in order of distance, and their whitened columns."""
        if location not in self._nearby:
            near = nearest(self.tree, location, _NEARBY_COLUMNS // self.given.lead.components)
            self._nearby[location] = near, times_transpose(self.given.columns(near), self.whitener)
        return self._nearby[location]

    def _agreed(self, locations: Ints, gains: Floats) -> int:
        """Return the best location. Rounding keeps ties alike anywhere, and all ranks follow the first."""
        return self.given.lead.comm.bcast(int(locations[np.argmax(gains.round(6))]))


def nearest(tree: KDTree, location: int, count: int) -> Ints:
    """Return up to `count` locations in order of their distance from this one."""
    return tree.query(tree.data[location], range(1, 1 + min(count, tree.n)))[1]


def inverse_root(covariance: Floats) -> Floats:
    """Return the inverse of the Cholesky factor, which whitens noise of this covariance."""
    if not len(covariance):  # LAPACK refuses an empty matrix
        return covariance
    return dtrtri(np.linalg.cholesky(covariance), lower=True)[0]


def _weigh(blocks: Floats, data: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the log evidence, θ and the moment of a source at each location, under white noise."""
    columns = data.shape[1]
    grams, projections = np.einsum("ijs,iks->ijk", blocks, blocks), times_transpose(blocks, data.T)
    # By moments, as the projections' covariance is S + θS² for a block S of `grams`.
    theta = squared_norms(projections) / (columns * squared_norms(grams) + 1e-300)
    inner = np.eye(blocks.shape[1]) + theta[:, None, None] * grams
    moments = theta[:, None, None] * np.linalg.solve(inner, projections)
    explained = np.einsum("ijk,ijk->i", projections, moments)
    return 0.5 * (explained - columns * np.linalg.slogdet(inner)[1]), theta, moments


def _spread_locations(positions: Floats, most: int) -> Ints:
    """Return one location from each voxel, of the smallest voxels that give at most this many."""
    chosen, extent = np.arange(len(positions)), np.ptp(positions, axis=0).max() or 1.0
    size = extent / 32
    while len(chosen) > most:
        # The offset keeps the points of a regular grid off the voxels' faces.
        voxels = ((positions - positions.min(axis=0)) / size + 0.123).astype(np.int64)
        chosen = np.sort(np.unique(voxels @ [1, 64, 64**2], return_index=True)[1])
        size *= max(1.03, (len(chosen) / most) ** (1 / 3))
    return chosen

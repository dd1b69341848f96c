"""The random subset of locations among which sources may move in one sweep."""

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.inverse.mcmc.odds import kernel

_CENTRES = 32


class Candidates:
    """Offers each location with a probability p, which is high where the chain has had sources.

    Locations that hold a source are always offered. Weighting a source by 1/p makes up for that, so
    the posterior is the same for any p, and only the mixing depends on it.

    Attributes:
        visits: How often each location has held a source.
        rates: −log(1 − p) for each location.
        cumulative: Their running sum, or nothing if all locations are offered.
    """

    def __init__(self, tree: KDTree, size: int) -> None:
        self._tree, self._size = tree, size
        self._around: dict[int, Ints] = {}  # the nearest locations to each centre so far
        self.visits = np.zeros(tree.n)
        self.set_rates(np.full(tree.n, size / tree.n))

    def set_rates(self, rates: Floats) -> None:
        self.rates = rates
        # Where there are few locations, all are offered in every sweep.
        self.cumulative = np.cumsum(rates) if self._tree.n > self._size else np.zeros(0)

    def draw(self, sources: Ints, rng: Generator) -> tuple[Ints, Floats]:
        """Return the sorted candidates and their log(1/p)."""
        return draw_candidates(self.rates, self.cumulative, sources, rng)

    def adapt(self, rng: Generator) -> None:
        """Share the offers between the visited locations, their surroundings, and everywhere."""
        visited, count = np.flatnonzero(self.visits), self._tree.n
        if count <= self._size or not len(visited):
            return
        shares = self.visits[visited] / self.visits[visited].sum()
        spaced = (np.arange(_CENTRES) + rng.random()) / _CENTRES
        centres, each = np.unique(
            visited[np.searchsorted(np.cumsum(shares)[:-1], spaced)], return_inverse=True
        )
        reach = min(count, 2 * self._size)
        new = [centre for centre in centres if centre not in self._around]
        self._around.update(zip(new, self._tree.query(self._tree.data[new], reach)[1], strict=True))
        neighbours = np.array([self._around[centre] for centre in centres])[each]
        closeness = np.tile(1 / (np.arange(reach) + self._size / 32), _CENTRES)
        rates = 0.3 / count + 0.5 * np.bincount(neighbours.ravel(), closeness, count) / closeness.sum()
        rates[visited] += 0.5 * np.sqrt(shares) / np.sqrt(shares).sum()
        self.set_rates(self._size * rates)


@kernel
def draw_candidates(rates: Floats, cumulative: Floats, sources: Ints, rng: Generator) -> tuple[Ints, Floats]:
    """Offer the sources, and the locations that a Poisson process along the running sum hits."""
    count = len(rates)
    if not len(cumulative):
        return np.arange(count), np.zeros(count)
    offered, log_weights, size, j = np.empty(count, np.int64), np.empty(count), 0, -1
    while True:
        # The process has no memory, so it may start afresh after each offered location.
        target = (cumulative[j] if j >= 0 else 0.0) - np.log(1 - rng.random())
        low, high = j + 1, count
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if cumulative[middle] < target else (low, middle)
        for source in sources:
            if j < source < low:
                low = source
        if low == count:
            return offered[:size], log_weights[:size]
        j = low
        offered[size], log_weights[size] = j, -np.log(-np.expm1(-rates[j]))
        size += 1

"""One chain's run: its warm-up, then running sums and short traces of its draws."""

from typing import Any

import numpy as np

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.kernels import compiled
from eegmeg_fenicsx.inverse.mcmc.chains import Chain, Draws
from eegmeg_fenicsx.inverse.mcmc.moves import MOST_SOURCES

_WARMUP_ADAPTATIONS = 30
_FIRST_ADAPTATION = 64  # draws after the warm-up


class Recorder:
    """Advances a chain and keeps what the posterior needs. Memory is draws + locations, not their product.

    Attributes:
        sums: Over the draws, at this rank's locations: "mean", "square", "theta" and "active".
        history: For each draw, the same on all the chain's ranks; locations are numbered in the region.
        sweeps: The sweeps made so far, warm-up included.
    """

    def __init__(self, chain: Chain, warmup: int, draws: int, frames: Floats | None, record: Ints) -> None:
        self.chain, self._warmup, self._frames, self._record = chain, warmup, frames, record
        self.sweeps, self.length = 0, warmup + draws
        locations, components, _ = chain.gain.blocks.shape
        shape = (locations, components, chain.target.problem.series.shape[1])
        self.sums: dict[str, Any] = {name: np.zeros(shape) for name in ("mean", "square")}
        self.sums |= {name: np.zeros(locations) for name in ("theta", "active")}
        self.history: dict[str, Any] = {
            "log_likelihood": np.zeros(draws),
            "peak": np.zeros((draws, 3)),  # location, amplitude, θ
            "recorded": np.zeros((draws, len(record), 2)),  # amplitude, θ
            "active": np.zeros((draws, MOST_SOURCES), np.int32),  # strongest first
            "amplitudes": np.zeros((draws, MOST_SOURCES), np.float32),  # zero in unused places
        }

    def advance(self, sweeps: int) -> None:
        """Make up to this many sweeps."""
        chain, stop = self.chain, min(self.sweeps + sweeps, self.length)
        while self.sweeps < stop:
            first, adaptation = self.sweeps, self._next_adaptation()
            if first < self._warmup:
                self.sweeps = min(stop, adaptation, self._warmup)
                chain.warm_up(self._heats(np.arange(first, self.sweeps)))
            else:
                self.sweeps, kept = min(stop, adaptation), first - self._warmup
                for draws in chain.draws(self.sweeps - first):
                    self._keep(draws, kept)
                    kept += len(draws.log_likelihoods)
            if self.sweeps == adaptation:
                chain.candidates.adapt(chain.rng)
                chain.candidates.visits *= 0.5 if first < self._warmup else 1.0

    def _next_adaptation(self) -> int:
        """Return the number of sweeps after which the candidates adapt next."""
        if self.sweeps < self._warmup:
            interval = 1 + self._warmup // _WARMUP_ADAPTATIONS
            return (self.sweeps // interval + 1) * interval
        # Ever more rarely, which leaves the chain's limit unchanged.
        return self._warmup + max(_FIRST_ADAPTATION, 1 << (self.sweeps - self._warmup).bit_length())

    def _heats(self, sweeps: Ints) -> Floats:
        """Let the data in gradually over half the warm-up, so that strong data trap no chain."""
        problem = self.chain.target.problem
        first = max(1.0, np.sum(problem.data**2) / (30 * problem.shared)) if self.chain.anneals else 1.0
        return first ** np.maximum(1 - 2 * sweeps / self._warmup, 0)

    def _keep(self, draws: Draws, first: int) -> None:
        chain, gain, where, count = self.chain, self.chain.gain, draws.where, len(draws.log_likelihoods)
        mean, currents = draws.mean, draws.currents
        if self._frames is not None:
            mean, currents = self._frames[where] @ mean, self._frames[where] @ currents
        theta = chain.theta0[where] * draws.ratio
        active, sums = draws.ratio > chain.target.active_ratio, self.sums
        amplitudes = _add_currents(sums["mean"], sums["square"], where, mean, currents)
        np.add.at(sums["theta"], where, theta)
        np.add.at(sums["active"], where[active], 1.0)

        rows = gain.joined(_notable(draws.which, gain.start + where, amplitudes, theta, active, self._record))
        history = {name: values[first : first + count] for name, values in self.history.items()}
        history["log_likelihood"][:] = draws.log_likelihoods
        kept = (history[name] for name in ("peak", "recorded", "active", "amplitudes"))
        noted = _note(rows[np.argsort(-rows[:, 2])], self._record, *kept)
        # Where all currents are zero, any location is as much the peak as another.
        for number in np.flatnonzero(~noted):
            history["peak"][number, 0] = chain.rng.integers(gain.count)


@compiled()
def _add_currents(means: Floats, squares: Floats, where: Ints, mean: Floats, currents: Floats) -> Floats:
    """Add draws to the sums at `where`, and return their rms amplitudes.

    Means given θ have the same average as the draws, with less noise.
    """
    count, components, times = currents.shape
    powers = np.zeros(count)
    for i in range(count):
        for a in range(components):
            for t in range(times):
                means[where[i], a, t] += mean[i, a, t]
                squares[where[i], a, t] += mean[i, a, t] ** 2 + (currents[i, a, t] - mean[i, a, t]) ** 2
                powers[i] += currents[i, a, t] ** 2
    return np.sqrt(powers / times)


@compiled()
def _notable(
    which: Ints, locations: Ints, amplitudes: Floats, theta: Floats, active: Bools, record: Ints
) -> Floats:
    """Return these five as a row for each location that is active, recorded or the strongest of its draw."""
    strongest = np.zeros(which[-1] + 1 if len(which) else 0, np.int64)
    for i in range(len(which)):
        if i == 0 or which[i] != which[i - 1] or amplitudes[i] > amplitudes[strongest[which[i]]]:
            strongest[which[i]] = i
    rows, count = np.empty((len(locations), 5)), 0
    for i in range(len(locations)):
        if active[i] or i == strongest[which[i]] or locations[i] in record:
            rows[count, 0], rows[count, 1], rows[count, 2] = which[i], locations[i], amplitudes[i]
            rows[count, 3], rows[count, 4] = theta[i], active[i]
            count += 1
    return rows[:count]


@compiled()
def _note(rows: Floats, record: Ints, peak: Floats, recorded: Floats, active: Ints, sizes: Floats) -> Bools:
    """Write the draws' history from the rows of `_notable`, the strongest first. Tell which had a row."""
    noted, sources = np.zeros(len(peak), np.bool_), np.zeros(len(peak), np.int64)
    for row in range(len(rows)):
        draw, location, amplitude, theta = int(rows[row, 0]), rows[row, 1], rows[row, 2], rows[row, 3]
        if not noted[draw]:
            peak[draw, 0], peak[draw, 1], peak[draw, 2], noted[draw] = location, amplitude, theta, True
        for i in range(len(record)):
            if record[i] == location:
                recorded[draw, i, 0], recorded[draw, i, 1] = amplitude, theta
        if rows[row, 4] and sources[draw] < active.shape[1]:
            active[draw, sources[draw]], sizes[draw, sources[draw]] = location, amplitude
            sources[draw] += 1
    return noted

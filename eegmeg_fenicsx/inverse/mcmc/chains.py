"""Markov chains on the posterior: the paper's Gibbs sampler, and one that integrates α out."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.inverse.gain import squared_norms
from eegmeg_fenicsx.inverse.mcmc.candidates import Candidates
from eegmeg_fenicsx.inverse.mcmc.moves import EXCHANGES, MOST_SOURCES, Sources, move_sources
from eegmeg_fenicsx.inverse.mcmc.odds import Offer, SourceLaw, unconditioned
from eegmeg_fenicsx.inverse.mcmc.sweep_products import adjoints, gram_and_field
from eegmeg_fenicsx.inverse.mcmc.target import Target
from eegmeg_fenicsx.inverse.noise.whitening import inverse_root
from eegmeg_fenicsx.inverse.priors.variance_draws import draw_ratios

_CANDIDATES = 200


def load_kernels() -> None:
    """Compile the moves, or load them from Numba's cache. Not collective."""
    one, tally, rng = np.ones(1), np.zeros((3, 3, 2), np.int64), np.random.default_rng(0)
    zero, law = np.zeros(1, np.int64), SourceLaw(one, 0.0, 1.0, 0.0)
    block = np.ones((1, 1, 1))
    offer = Offer(block, zero, block, block, one, one, one)
    move_sources(offer, law, _no_sources(), 0, EXCHANGES[:0], 0, tally, rng)


def _no_sources() -> Sources:
    return Sources(np.zeros(MOST_SOURCES, np.int64), np.zeros(MOST_SOURCES))


class Draws(NamedTuple):
    """A few draws, with a row for each of this rank's locations that has a current in one of them.

    They are valid until the next sweep.

    Attributes:
        which: Each row's draw, rising from 0.
        where: Each row's location, by its local number.
        ratio: θ/θ0.
        mean: The mean of α given θ, (rows, components, times).
        currents: α.
        log_likelihoods: −½‖b − Mα‖² of each draw.
    """

    which: Ints
    where: Ints
    ratio: Floats
    mean: Floats
    currents: Floats
    log_likelihoods: Floats


class Chain(ABC):
    """A chain's state, and the moves of its sources. Collective on the ranks that share its gain.

    Attributes:
        rng: Random numbers that are the same on all these ranks.
        local_rng: Random numbers of this rank alone.
        theta: θ, in units of θ0, as a Vec that is split like the gain.
        ratio: This rank's part of it. Threads may not call PETSc, so they use this view.
        tally: The tries and acceptances of each move, as `move_sources` counts them.
    """

    anneals = True
    exchanges, exchanges_per_sweep, relocations_per_sweep = EXCHANGES, 4, 4

    def __init__(self, target: Target, rng: Generator, local_rng: Generator) -> None:
        self.target, self.rng, self.local_rng = target, rng, local_rng
        self.gain = target.problem.gain
        self.theta0 = target.theta0[self.gain.owned]
        self.candidates = Candidates(target.tree, _CANDIDATES)
        self.ratio = self._background(len(self.theta0))
        self.theta = self._shared_with(self.ratio)
        self.tally = np.zeros((3, 3, 2), np.int64)
        # A dispersed start: up to three sources anywhere, each about as strong as the data.
        where = np.unique(rng.integers(self.gain.count, size=rng.integers(1, 4)))
        power = squared_norms(self.gain.pick(self.gain.blocks, where)) * target.theta0[where]
        strong = np.sum(target.problem.data**2) / (target.problem.data.shape[1] * np.maximum(power, 1e-30))
        self._set(where, target.threshold + strong.clip(1e-6 * target.law.typical, 1e12 * target.law.typical))

    @abstractmethod
    def warm_up(self, heats: Floats) -> None:
        """Make a sweep for each heat, to which the noise variance is raised in it."""

    @abstractmethod
    def draws(self, count: int) -> Iterator[Draws]:
        """Make this many sweeps, and yield their draws."""

    def _shared_with(self, values: Floats) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(values.ravel(), comm=self.gain.comm)

    def _background(self, count: int) -> Floats:
        """Draw this rank's t from the hyperprior, below the threshold."""
        return self.target.law.quantile(self.target.background_share * self.local_rng.random(count))

    def _set(self, locations: Ints, ratios: Floats) -> None:
        mine = self.gain.mine(locations)
        self.ratio[locations[mine] - self.gain.start] = ratios[mine]

    def _sources(self) -> tuple[Ints, Floats]:
        """Return the locations above the threshold and their t, from all ranks."""
        local = np.flatnonzero(self.ratio > self.target.threshold)
        return self.gain.joined(local + self.gain.start), self.gain.joined(self.ratio[local])

    def _drawn_exchanges(self, sweeps: int) -> Ints:
        return self.exchanges[self.rng.integers(len(self.exchanges), size=(sweeps, self.exchanges_per_sweep))]

    def _move(
        self, sources: Ints, ratios: Floats, whitener: Floats | float, exchanges: Ints
    ) -> tuple[Ints, Floats]:
        """Move sources over the background that `self.ratio` holds and `whitener` whitens."""
        target, gain = self.target, self.gain
        offered, log_weights = self.candidates.draw(sources, self.rng)
        blocks, theta0 = gain.pick(gain.blocks, offered), target.theta0[offered]
        data = np.dot(whitener, target.problem.data)
        if np.ndim(whitener) or whitener != 1:
            blocks = np.dot(blocks.reshape(-1, gain.sensors), np.transpose(whitener)).reshape(blocks.shape)
        offer = Offer(
            blocks,
            np.arange(len(offered)),
            *unconditioned(blocks, data),
            theta0,
            theta0 * (target.threshold - gain.pick(self.ratio, offered)),
            log_weights,
        )
        where, sizes = moving = _no_sources()
        where[: len(sources)] = np.searchsorted(offered, sources)
        sizes[: len(sources)] = np.log(ratios - target.threshold)
        law, relocations = target.source_law, self.relocations_per_sweep
        count = move_sources(offer, law, moving, len(sources), exchanges, relocations, self.tally, self.rng)
        self.candidates.visits[offered[where[:count]]] += 1
        return offered[where[:count]], target.threshold + np.exp(sizes[:count])


class GibbsChain(Chain):
    """The paper's sampler: α given θ by a perturbed least-squares solve, then each θ given α."""

    anneals = False

    def __init__(self, target: Target, rng: Generator, local_rng: Generator) -> None:
        super().__init__(target, rng, local_rng)
        problem = target.problem
        self._data = problem.data if problem.series is problem.data else np.c_[problem.data, problem.series]
        # The mean of α given θ, and α itself: Vecs, and this rank's part of their memory.
        self._currents = np.zeros((2, len(self.theta0), self.gain.components, self._data.shape[1]))
        self.mean, self.alpha = map(self._shared_with, self._currents)

    def warm_up(self, heats: Floats) -> None:
        for heat in heats:
            self._sweep(heat)

    def draws(self, count: int) -> Iterator[Draws]:
        return (self._sweep(1.0) for _ in range(count))

    def _sweep(self, heat: float) -> Draws:
        problem, data = self.target.problem, self._data
        columns, reported = problem.data.shape[1], slice(-problem.series.shape[1], None)
        covariance, from_prior, field = self._prior_draw(heat, data.shape[1])

        # The paper's least-squares solution, through the small matrix C.
        noise = np.sqrt(heat) * self.rng.standard_normal(data.shape)
        solved = np.linalg.solve(covariance, np.concatenate([data, data - field - noise], axis=1))
        solved = np.array([solved[:, : data.shape[1]], solved[:, data.shape[1] :]])
        if self.gain.comm.size > 1:
            self.gain.mult_transpose(solved[0], self.mean)
            self.gain.mult_transpose(solved[1], self.alpha)
        else:  # a whole chain may run in a thread
            adjoints(self.gain, solved, self._currents)
        self._currents *= (self.theta0 * self.ratio)[:, None, None]
        mean, currents = self._currents
        currents += from_prior
        misfit = np.sum((noise + heat * solved[1])[:, :columns] ** 2)

        intensity = squared_norms(currents[:, :, :columns]) / (2 * self.theta0)
        self.ratio[:] = draw_ratios(self.target.prior, intensity, self.ratio, problem.shared, self.local_rng)
        where, shown = np.arange(len(self.ratio)), (mean[:, :, reported], currents[:, :, reported])
        return Draws(np.zeros_like(where), where, self.ratio, *shown, np.array([-0.5 * misfit]))

    def _prior_draw(self, heat: float, columns: int) -> tuple[Floats, Floats, Floats]:
        """Return C for the present θ, currents drawn from the prior given θ, and their field."""
        theta = self.theta0 * self.ratio
        normals = self.local_rng.standard_normal((len(theta), self.gain.components, columns))
        gram, field = gram_and_field(self.gain, theta, normals)
        return heat * np.eye(len(gram)) + gram, np.sqrt(theta)[:, None, None] * normals, field


class CollapsedChain(GibbsChain):
    """The paper's sweep, after moves of the sources with α integrated out.

    Beneath each source lies a background value, drawn from the hyperprior below the threshold, which
    the location takes when the source leaves. So a move changes C by a matrix of low rank.
    """

    anneals = True

    def _prior_draw(self, heat: float, columns: int) -> tuple[Floats, Floats, Floats]:
        sources, ratios = self._sources()
        if len(sources) > MOST_SOURCES:
            return super()._prior_draw(heat, columns)
        gain = self.gain
        self._set(sources, self._background(len(sources)))
        covariance, currents, field = super()._prior_draw(heat, columns)
        whitener = inverse_root(covariance)
        sources, ratios = self._move(sources, ratios, whitener, self._drawn_exchanges(1)[0])

        excess = self.target.theta0[sources] * np.maximum(ratios - gain.pick(self.ratio, sources), 0)
        self._set(sources, ratios)
        deviations, mine = np.sqrt(excess)[:, None, None], gain.mine(sources)
        normals = self.rng.standard_normal((len(sources), gain.components, columns))
        currents[sources[mine] - gain.start] += (deviations * normals)[mine]
        scaled = (deviations * gain.pick(gain.blocks, sources)).reshape(-1, gain.sensors)
        return covariance + scaled.T @ scaled, currents, field + scaled.T @ normals.reshape(-1, columns)

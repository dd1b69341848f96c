"""Geweke's idea: if (θ, b) is drawn from the model, it still is after a correct sampler has moved θ."""

from dataclasses import replace

import numpy as np
import pytest
from inverse_cases import LogNormal
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from scipy.spatial import KDTree

import eegmeg_fenicsx as em
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.inverse.gain import WhitenedGain
from eegmeg_fenicsx.inverse.mcmc.candidates import Candidates
from eegmeg_fenicsx.inverse.mcmc.chains import CollapsedChain, GibbsChain
from eegmeg_fenicsx.inverse.mcmc.moves import EXCHANGES
from eegmeg_fenicsx.inverse.mcmc.target import Target
from eegmeg_fenicsx.inverse.priors.variance_draws import draw_ratios
from eegmeg_fenicsx.inverse.problem import WhitenedProblem

LOCATIONS, SENSORS, LIMIT = 10, 4, 4.0
THETA0 = np.geomspace(0.03, 0.3, LOCATIONS)
PRIORS = {
    "gamma": em.GeneralizedGamma(1, 0.6, THETA0),
    "inverse gamma": em.GeneralizedGamma(-1, 1.2, THETA0),
    "r = 0.5": em.GeneralizedGamma(0.5, 0.8, THETA0),
    "own": LogNormal(THETA0),
}
MOVES = {
    "birth and death": ([[0, 1], [1, 0]], 0),
    "split and merge": ([[1, 2], [2, 1]], 0),
    "new pair": ([[2, 2]], 0),
    "relocation": ([[0, 0]], 4),
}


def prior_ratios(prior, rng):
    if isinstance(prior, LogNormal):
        return np.exp(prior.width * rng.standard_normal(LOCATIONS))
    return rng.gamma(prior.beta, size=LOCATIONS) ** (1 / prior.r)


def make_chain(kind, prior, components=2, times=2, exchanges=EXCHANGES, relocations=4):
    rng = np.random.default_rng(0)
    gain = WhitenedGain(rng.standard_normal((LOCATIONS, components, SENSORS)), 0, LOCATIONS, MPI.COMM_SELF)
    data, tree = np.ones((SENSORS, times)), KDTree(rng.random((LOCATIONS, 3)))
    chain = kind(Target.create(WhitenedProblem(gain, data, data), tree, prior, prior.theta0), *rng.spawn(2))
    chain.exchanges, chain.exchanges_per_sweep, chain.relocations_per_sweep = (
        np.array(exchanges),
        30,
        relocations,
    )
    chain.candidates = Candidates(tree, 5)
    chain.candidates.set_rates(np.linspace(0.2, 2, LOCATIONS))
    return chain


def largest_z_score(chain, repeats=1200):
    """Compare statistics of (θ, α, b) before and after one sweep, over independent repeats."""
    model, rng = chain.target, np.random.default_rng(1)
    blocks, data = chain.gain.blocks, model.problem.data

    def statistics(ratio, currents):
        large, size = ratio > model.threshold, np.log1p(ratio)
        misfit = np.sum((data - np.einsum("lcs,lct->st", blocks, currents)) ** 2)
        energy = np.log1p((currents**2).sum(axis=(1, 2)))
        places = large @ np.arange(LOCATIONS)
        return [
            large.sum(),
            large.sum() > 1,
            places,
            size.sum(),
            size.max(),
            misfit,
            energy.sum(),
            size @ energy,
        ]

    changes = []
    for _ in range(repeats):
        ratio = prior_ratios(model.prior, rng)
        currents = np.sqrt(model.theta0 * ratio)[:, None, None] * rng.standard_normal(
            (*blocks.shape[:2], len(data.T))
        )
        data[:] = np.einsum("lcs,lct->st", blocks, currents) + rng.standard_normal(data.shape)
        before, chain.ratio[:] = statistics(ratio, currents), ratio
        (draw,) = chain.draws(1)
        currents[:] = 0
        currents[draw.where] = draw.currents
        changes.append(np.subtract(statistics(chain.ratio, currents), before))
    return np.max(np.abs(np.mean(changes, axis=0)) * np.sqrt(repeats) / (np.std(changes, axis=0) + 1e-12))


@pytest.mark.parametrize("kind", [GibbsChain, CollapsedChain])
@pytest.mark.parametrize("prior", ["gamma", "inverse gamma", "r = 0.5", "own"])
def test_samplers_keep_the_joint_distribution(kind, prior):
    assert largest_z_score(make_chain(kind, PRIORS[prior], components=1, times=1)) < LIMIT


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("prior", ["gamma", "inverse gamma", "r = 0.5"])
def test_each_move_keeps_the_joint_distribution(prior, move):
    assert largest_z_score(make_chain(CollapsedChain, PRIORS[prior], 2, 2, *MOVES[move])) < LIMIT


@pytest.mark.parametrize("move", ["birth and death", "split and merge"])
def test_an_acceptance_ratio_off_by_a_factor_of_two_is_caught(move):
    chain = make_chain(CollapsedChain, PRIORS["inverse gamma"], 2, 2, *MOVES[move])
    law = chain.target.source_law
    chain.target = replace(chain.target, source_law=law._replace(log_rates=law.log_rates + np.log(2)))
    assert largest_z_score(chain) > LIMIT


def test_a_ratio_without_the_proposal_probabilities_is_caught():
    chain = make_chain(CollapsedChain, PRIORS["inverse gamma"], 2, 2, *MOVES["birth and death"])
    draw = chain.candidates.draw
    chain.candidates.draw = lambda *arguments: (offered := draw(*arguments)[0], np.zeros(len(offered)))
    assert largest_z_score(chain, repeats=4000) > LIMIT


@pytest.mark.parametrize("load", [1e-9, 0.5, 1e4])
@pytest.mark.parametrize(
    ("r", "beta", "shared"),
    [(1, 1.55, 1), (1, 0.5, 1), (1, 1, 30), (-1, 3, 2), (0.3, 2, 3), (4, 1, 1), (-2, 0.4, 1)],
)
def test_variances_follow_the_papers_inverse_distribution_function(r, beta, shared, load):
    loads, rng = np.full(5000, load), np.random.default_rng(0)
    drawn = np.log(draw_ratios(em.GeneralizedGamma(r, beta, 1.0), loads, loads, shared, rng))
    grid = np.linspace(-30, 40, 70_000)
    log_density = (r * beta - shared / 2) * grid - load * np.exp(-grid) - np.exp(r * grid)
    cumulative = cumulative_trapezoid(np.exp(log_density - log_density.max()), initial=0)
    assert stats.kstest(np.interp(drawn, grid, cumulative / cumulative[-1]), "uniform").pvalue > 1e-3

"""Many sweeps of the default chain in one compiled call, so that chains run side by side in threads."""

import numpy as np
from numpy.random import Generator

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.inverse.mcmc.candidates import draw_candidates
from eegmeg_fenicsx.inverse.mcmc.moves import MOST_SOURCES, Sources, move_sources
from eegmeg_fenicsx.inverse.mcmc.odds import Offer, SourceLaw, kernel


@kernel
def walk(
    region: Offer,
    law: SourceLaw,
    candidates: tuple[Floats, Floats, Floats],
    start: tuple[Ints, Floats],
    plan: tuple[Floats, Ints, int],
    tally: Ints,
    rng: Generator,
) -> tuple[Ints, Floats, Ints]:
    """Do what `Chain._move` does, sweep after sweep, where θ is zero except at the sources.

    Args:
        region: All locations.
        law: The sources' prior.
        candidates: Their rates, the running sum of these, and their visits, which are counted.
        start: The sources' locations and their θ/θ0.
        plan: The heat and the exchanges of each sweep, and the number of relocations in one.
        tally: Counts the tries and acceptances.
        rng: Random numbers.

    Returns:
        After each sweep: the sources' locations, their θ/θ0, and how many of both are in use.
    """
    (rates, cumulative, visits), (heats, exchanges, relocations) = candidates, plan
    where, ratios = np.zeros((len(heats), MOST_SOURCES), np.int64), np.zeros((len(heats), MOST_SOURCES))
    moving = Sources(np.zeros(MOST_SOURCES, np.int64), np.zeros(MOST_SOURCES))
    counts, (sources, sizes) = np.zeros(len(heats), np.int64), start
    for sweep, heat in enumerate(heats):
        offered, log_weights = draw_candidates(rates, cumulative, sources, rng)
        offer = _offer(region, offered, log_weights, heat)
        for i in range(len(sources)):
            for j in range(len(offered)):
                if offered[j] == sources[i]:
                    moving.where[i], moving.sizes[i] = j, np.log(sizes[i])
        count = move_sources(offer, law, moving, len(sources), exchanges[sweep], relocations, tally, rng)
        counts[sweep], sources, sizes = count, where[sweep, :count], ratios[sweep, :count]
        for i in range(count):
            sources[i], sizes[i] = offered[moving.where[i]], np.exp(moving.sizes[i])
            visits[sources[i]] += 1
    return where, ratios, counts


@kernel
def _offer(region: Offer, offered: Ints, log_weights: Floats, heat: float) -> Offer:
    """Louder noise is the same as fainter data and a smaller θ0."""
    count = len(offered)
    scales, territories = np.empty(count), np.empty(count, np.int64)
    for i in range(count):
        scales[i], territories[i] = region.theta0[offered[i]] / heat, region.territories[offered[i]]
        log_weights[i] += region.log_weights[offered[i]]
    grams, fainter = _picked(region.grams, offered, 1.0), _picked(region.projections, offered, heat**-0.5)
    return Offer(region.blocks, offered, grams, fainter, scales, np.zeros(count), log_weights, territories)


@kernel
def _picked(values: Floats, offered: Ints, factor: float) -> Floats:
    picked = np.empty((values.shape[0], values.shape[1], len(offered)))
    for a in range(values.shape[0]):
        for b in range(values.shape[1]):
            for i in range(len(offered)):
                picked[a, b, i] = factor * values[a, b, offered[i]]
    return picked

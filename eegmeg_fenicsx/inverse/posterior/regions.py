"""From a source's draws to its position, its credible region and its ball."""

import numpy as np
from scipy.spatial import KDTree

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.inverse.posterior.diagnostics import position_convergence
from eegmeg_fenicsx.inverse.results import CREDIBLE, Posterior, Result, Source

_WIDEST_KERNEL = 0.01  # metres; bounds the work for a source that could be anywhere
_RADIUS_PER_DEVIATION = 2.5  # of the ball that holds 90% of a normal law in space


def placed_source(
    draws: Floats,
    positions: Floats,
    roi: Bools,
    moment: Floats,
    *,
    unseen: float,
    step: float,
    hugging: float = 0.0,
    widths: Floats,
) -> Source:
    """Sum up a source's positions, (chains, draws, 3), which are NaN where it is absent.

    `unseen` is the deviation along each axis of errors that no draw shows, and `step` the locations' spacing.
    `hugging` is a further deviation for the region alone, which follows the draws more closely than a ball.
    """
    present = ~np.isnan(draws[..., 0])
    cloud = draws[present]
    centre, (rhat, ess) = cloud.mean(axis=0), position_convergence(draws)
    # A source lies anywhere in its cell, so the location that fits best may not be the nearest.
    blur = float(np.linalg.norm([unseen, hugging, step / 3]))
    spread = np.quantile(np.linalg.norm(cloud - centre, axis=1), CREDIBLE)
    return Source(
        position=centre,
        probability=float(present.mean()),
        region=credible_region(smoothed_draws(cloud, positions, roi, ess, blur)),
        radius=float(np.hypot(spread, _RADIUS_PER_DEVIATION * np.hypot(step / np.sqrt(12), unseen))),
        moment=moment,
        draws=draws,
        rhat=rhat,
        ess=ess,
        blur=blur,
        widths=widths,
    )


def location_probabilities(result: Result, source: Source) -> Floats:
    """Return the probability that each location is the nearest to the source. Not collective."""
    cloud = source.draws[~np.isnan(source.draws[..., 0])]
    roi = result.roi if isinstance(result, Posterior) else np.ones(len(result.positions), bool)
    return smoothed_draws(cloud, result.positions, roi, source.ess, source.blur)


def credible_region(probabilities: Floats, level: float = CREDIBLE) -> Ints:
    """Return the likeliest locations that together hold this much of the probability."""
    least = np.quantile(probabilities, 1 - level, weights=probabilities, method="inverted_cdf")
    return np.flatnonzero(probabilities >= least)


def smoothed_draws(cloud: Floats, positions: Floats, roi: Bools, ess: float, blur: float) -> Floats:
    """Return each location's probability, from a source's draws.

    The draws are smoothed by Scott's rule, and by `blur` at least, so that the region also holds
    the locations that a longer run would have visited.
    """
    inside = np.flatnonzero(roi)
    tree = KDTree(positions[inside])
    visited, counts = np.unique(tree.query(cloud)[1], return_counts=True)
    spread = np.median(np.linalg.norm(cloud - np.median(cloud, axis=0), axis=1)) / 1.54  # per axis
    width = max(min(0.7 * spread * max(ess, 1.0) ** (-1 / 7), _WIDEST_KERNEL), blur, 1e-9)
    density = np.zeros(len(positions))
    for location, count in zip(visited, counts, strict=True):
        near = tree.query_ball_point(tree.data[location], 3 * width)
        distances = np.linalg.norm(tree.data[near] - tree.data[location], axis=1)
        kernel = np.exp(-0.5 * (distances / width) ** 2)
        density[inside[near]] += count * kernel / kernel.sum()
    return density / density.sum()

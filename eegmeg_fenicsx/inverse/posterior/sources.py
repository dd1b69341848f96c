"""The sources under a user's own prior, from the active locations of all draws."""

import numpy as np
from scipy.spatial import KDTree

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.inverse.model.amounts import AMOUNTS
from eegmeg_fenicsx.inverse.peaks import pooled_moments, source_radius, spacing
from eegmeg_fenicsx.inverse.posterior.labelling import label_sources, merge_neighbours
from eegmeg_fenicsx.inverse.posterior.regions import placed_source
from eegmeg_fenicsx.inverse.problem import CheckedInput
from eegmeg_fenicsx.inverse.results import Posterior, Source
from eegmeg_fenicsx.inverse.uncertainty import Uncertainty


def summarize_sources(
    posterior: Posterior, active: Ints, amplitudes: Floats, given: CheckedInput
) -> tuple[tuple[Source, ...], Floats]:
    """Return the sources, strongest first, and their number in each draw. Collective.

    `active` and `amplitudes` are (chains, draws, places), with zero amplitude in unused places.
    """
    chains, draws, _ = active.shape
    used = max(1, int((amplitudes > 0).sum(axis=2).max()))
    active, amplitudes = active[:, :, :used].reshape(-1, used), amplitudes[:, :, :used].reshape(-1, used)
    positions, tree = posterior.positions, KDTree(posterior.positions)
    step, amounts = spacing(tree), Uncertainty(**posterior.settings["uncertainty"])
    points, heads = merge_neighbours(positions[active], amplitudes.astype(np.float64), source_radius(tree))
    counts = (~np.isnan(points[:, :, 0])).sum(axis=1)
    # A location of fixed orientation stands in for its neighbours of other orientations.
    stand_in = 0.7 * spacing(tree, 6) if posterior.components == 1 else 0.0
    visits = np.maximum(np.bincount(active[amplitudes > 0], minlength=len(positions)), 1)

    sources, strengths = [], []
    for place in label_sources(points, step).T:
        members = (heads == place[:, None]) & (amplitudes > 0)
        present, weights = members.any(axis=1), members * amplitudes.astype(float)
        share = np.bincount(active[members], minlength=len(visits)) / visits
        weights /= np.where(present, weights.sum(axis=1), np.nan)[:, None]
        history = np.einsum("dp,dpx->dx", weights, positions[active])
        # A misplaced head moves all fields as a misplaced source would, so the likelihood cannot hold it.
        distance = np.linalg.norm(history[present].mean(axis=0) - positions.mean(axis=0))
        unseen = [stand_in, amounts.misplacement(float(distance)), AMOUNTS.off_centre * amounts.anatomy]
        source = placed_source(
            history.reshape(chains, draws, 3),
            positions,
            posterior.roi,
            pooled_moments(posterior, share[None])[0] / present.mean(),
            unseen=float(np.linalg.norm(unseen)),
            step=step,
            hugging=0.0 if given.electric.any() else AMOUNTS.off_centre_meg * amounts.anatomy,
            widths=np.zeros(0),
        )
        sources.append(source)
        strengths.append(np.median((amplitudes * members).sum(axis=1)))
    strongest_first = tuple(sources[k] for k in np.argsort(strengths)[::-1])
    return strongest_first, counts.reshape(chains, draws).astype(np.float64)

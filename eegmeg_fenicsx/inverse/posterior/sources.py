"""Each source's position, credible region and moment, from the active locations of all draws."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.parallel import summed
from eegmeg_fenicsx.inverse.noise.calibration import FoundDipole
from eegmeg_fenicsx.inverse.peaks import pooled_moments, source_radius, spacing
from eegmeg_fenicsx.inverse.posterior.diagnostics import position_convergence
from eegmeg_fenicsx.inverse.posterior.labelling import label_sources, merge_neighbours, patches
from eegmeg_fenicsx.inverse.problem import CheckedInput
from eegmeg_fenicsx.inverse.results import CAUSES, CREDIBLE, WIDEST_PLACE, Posterior, Source
from eegmeg_fenicsx.inverse.uncertainty import Uncertainty

_WIDEST_KERNEL = 0.01  # metres; bounds the work for a source that could be anywhere
# Metres for each unit of `anatomy` by which a patch's centre is off its best dipole, which no misfit shows.
_OFF_CENTRE = 0.006
# MEG alone is blind to a patch's radial parts. So its regions, which hug the draws more closely than a
# ball does, need this much more.
_MORE_FOR_MEG = 0.015
_RADIUS_PER_DEVIATION = 2.5  # of the ball that holds 90% of a normal law in space


def summarize_sources(
    posterior: Posterior,
    active: Ints,
    amplitudes: Floats,
    given: CheckedInput,
    dipoles: Sequence[FoundDipole],
) -> tuple[tuple[Source, ...], Floats]:
    """Return the sources, strongest first, and their number in each draw. Collective.

    `active` and `amplitudes` are (chains, draws, places), with zero amplitude in unused places.
    """
    chains, draws, _ = active.shape
    used = max(1, int((amplitudes > 0).sum(axis=2).max()))
    active, amplitudes = active[:, :, :used].reshape(-1, used), amplitudes[:, :, :used].reshape(-1, used)
    positions, tree = posterior.positions, KDTree(posterior.positions)
    step = spacing(tree)
    points, heads = merge_neighbours(positions[active], amplitudes.astype(np.float64), source_radius(tree))
    counts = (~np.isnan(points[:, :, 0])).sum(axis=1)
    # A location of fixed orientation stands in for its neighbours of other orientations.
    stand_in = 0.7 * spacing(tree, 6) if posterior.components == 1 else 0.0
    resolution, amounts = max(stand_in, step / np.sqrt(12)), Uncertainty(**posterior.settings["uncertainty"])
    unseen_by_meg = 0.0 if given.electric.any() else _MORE_FOR_MEG * amounts.anatomy
    visits = np.maximum(np.bincount(active[amplitudes > 0], minlength=len(positions)), 1)

    # For each source, the places of each draw that belong to it.
    labelled = [(heads == place[:, None]) & (amplitudes > 0) for place in label_sources(points, step).T]
    if dipoles and amounts.anatomy and len(labelled) > 1:
        pieces = sum(members.any(axis=1) for members in labelled)
        labelled = _joined_patches(posterior, active, visits, labelled, dipoles)
        counts -= pieces - sum(members.any(axis=1) for members in labelled)

    sources, strengths = [], []
    for members in labelled:
        present, weights = members.any(axis=1), members * amplitudes.astype(float)
        share = _share(active[members], visits)
        weights /= np.where(present, weights.sum(axis=1), np.nan)[:, None]
        history = np.einsum("dp,dpx->dx", weights, positions[active])
        cloud, history = history[present], history.reshape(chains, draws, 3)
        centre = cloud.mean(axis=0)
        rhat, ess = position_convergence(history)
        # A misplaced head moves all fields as a misplaced source would, so the likelihood cannot hold it.
        misplacement = amounts.misplacement(float(np.linalg.norm(centre - positions.mean(axis=0))))
        unseen = np.hypot(misplacement, _OFF_CENTRE * amounts.anatomy)
        # A source lies anywhere in its cell, so the location that fits best may not be the nearest.
        blur = float(np.linalg.norm([stand_in, unseen, unseen_by_meg, step / 3]))
        spread = np.quantile(np.linalg.norm(cloud - centre, axis=1), CREDIBLE)
        source = Source(
            position=centre,
            probability=float(present.mean()),
            region=credible_region(smoothed_draws(cloud, positions, posterior.roi, ess, blur)),
            radius=float(np.hypot(spread, _RADIUS_PER_DEVIATION * np.hypot(resolution, unseen))),
            moment=pooled_moments(posterior, share[None])[0] / present.mean(),
            draws=history,
            rhat=rhat,
            ess=ess,
            blur=blur,
            widths=_widths(centre, positions, dipoles, {"grid": resolution, "alignment": misplacement}),
        )
        sources.append(source)
        strengths.append(np.median((amplitudes * members).sum(axis=1)))
        if dipoles:  # by their fields, since a deep and doubtful source needs a large moment
            strengths[-1] = _field_strength(given, share, posterior)
    strongest_first = tuple(sources[k] for k in np.argsort(strengths)[::-1])
    return strongest_first, counts.reshape(chains, draws).astype(np.float64)


def _share(locations: Ints, visits: Ints) -> Floats:
    """Return the share of each location's visits that a source with these draws has."""
    return np.bincount(locations, minlength=len(visits)) / visits


def _joined_patches(
    posterior: Posterior, active: Ints, visits: Ints, labelled: list[Bools], dipoles: Sequence[FoundDipole]
) -> list[Bools]:
    """Give the pieces of one patch one label. Collective."""
    centres = np.array([posterior.positions[active[members]].mean(axis=0) for members in labelled])
    moments = pooled_moments(posterior, np.array([_share(active[members], visits) for members in labelled]))
    places = [posterior.positions[dipole.location] for dipole in dipoles if dipole.parted]
    parted = [int(np.linalg.norm(centres - place, axis=1).argmin()) for place in places]
    return [np.any([labelled[k] for k in group], axis=0) for group in patches(centres, moments, parted)]


def _field_strength(given: CheckedInput, share: Floats, posterior: Posterior) -> float:
    """Return the norm of the whitened field of this share of each location's mean current. Collective."""
    lead = given.lead
    currents = share[lead.owned, None] * posterior.mean.array_r.reshape(-1, lead.components * posterior.times)
    used = np.repeat(share[lead.owned] > 0, lead.components)
    field = lead.local[:, used] @ currents.reshape(-1, posterior.times)[used]
    return float(np.linalg.norm(given.whitener @ summed(lead.comm, field)))


def _widths(
    centre: Floats, positions: Floats, dipoles: Sequence[FoundDipole], own: dict[str, float]
) -> Floats:
    """Join a source's own widths with those of the fitted dipole that it is, if there is one."""
    distances = [np.linalg.norm(positions[dipole.location] - centre) for dipole in dipoles]
    if not distances or min(distances) > WIDEST_PLACE:
        return np.zeros(0)
    fitted = dipoles[int(np.argmin(distances))].widths
    return np.array([np.hypot(fitted.get(cause, 0.0), own.get(cause, 0.0)) for cause in CAUSES])


def location_probabilities(posterior: Posterior, source: Source) -> Floats:
    """Return the probability that each location is the nearest to the source. Not collective."""
    cloud = source.draws[~np.isnan(source.draws[..., 0])]
    return smoothed_draws(cloud, posterior.positions, posterior.roi, source.ess, source.blur)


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

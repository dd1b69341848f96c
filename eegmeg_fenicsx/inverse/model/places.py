"""The brain in the model: each place's columns F, with those of its errors, and how likely it is."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.parallel import concatenated
from eegmeg_fenicsx.inverse.gain import squared_norms
from eegmeg_fenicsx.inverse.model.amounts import AMOUNTS
from eegmeg_fenicsx.inverse.model.noise import Directions
from eegmeg_fenicsx.inverse.peaks import spacing
from eegmeg_fenicsx.inverse.problem import CheckedInput, times_transpose
from eegmeg_fenicsx.inverse.uncertainty import Uncertainty

STRAYS = 9  # columns for a source that is not quite at its place: three moments, each moved three ways
_NEIGHBOURS = 14
_MOST_ENTRIES = 2**26  # of all places' columns, 256 MiB; finer source spaces are thinned


@dataclass(frozen=True, eq=False)
class BrainPlaces:
    """The locations that may hold a source, whole on every rank.

    Attributes:
        locations: Their numbers in the lead field.
        fields: F, (places, columns, directions): the place's own columns, of unit norm together, then errors.
        moments: (places, components, components), takes the weights of its own columns to A·m.
        probabilities: That a source lies at each.
        errors: (places, directions), the variance of the error that F has no columns for.
        smooth: The part of that which comes from anatomy.
        graph: Joins near places, both ways.
        step: Their spacing in metres.
        stray: The deviation in metres that the columns of a moved source stand for.
    """

    locations: Ints
    fields: np.ndarray
    moments: Floats
    probabilities: Floats
    errors: Floats
    smooth: Floats
    graph: csr_array
    step: float
    stray: float


def brain_places(
    given: CheckedInput, space: Directions, head: Uncertainty, roi: Bools, depth_weighting: bool
) -> BrainPlaces:
    """Collective."""
    lead, electric, components = given.lead, given.electric, given.lead.components
    mixed = bool(head.skull and electric.any() and not electric.all())
    columns = components * (1 + 2 * mixed) + STRAYS
    locations = _thinned(lead.positions, roi, _MOST_ENTRIES // (columns * len(space.spectrum)))
    mine = locations[(locations >= lead.owned.start) & (locations < lead.owned.stop)] - lead.owned.start
    raw = lead.local.T.reshape(-1, components, len(electric))[mine]
    blocks = concatenated(lead.comm, times_transpose(raw, space.whitener))
    frames = np.eye(components) if given.frames is None else concatenated(lead.comm, given.frames[mine])
    frames = np.broadcast_to(frames, (len(locations), components, components))

    norms = np.sqrt(squared_norms(frames @ blocks))
    if not norms.any():
        raise ValueError("The lead field is zero everywhere in the region, so no source there would show.")
    seen = np.maximum(norms / np.median(norms[norms > 0]), AMOUNTS.least_seen)
    scales = 1 / (np.median(norms[norms > 0]) * (seen if depth_weighting else np.ones(len(seen))))
    probabilities = (norms > 0) * (seen**2 / (1 + seen**2) if depth_weighting else 1.0)

    tree = KDTree(lead.positions[locations])
    near = tree.query(tree.data, range(1, 1 + min(1 + _NEIGHBOURS, tree.n)))[1]
    step = spacing(tree)
    stray = float(np.hypot(step / np.sqrt(12), AMOUNTS.stray_reach * head.anatomy))
    fields = np.zeros((len(locations), columns, len(space.spectrum)), np.float32)
    fields[:, :components] = frames @ blocks
    if components == 3:
        fields[:, 3 : 3 + STRAYS] = stray / np.sqrt(3) * _slopes(blocks, tree.data, near)
    else:
        fields[:, components : components + STRAYS] = _beside(blocks, near)
    if mixed:  # a wrong skull changes EEG's amplitude and depth, and not MEG's
        by_electrodes = concatenated(lead.comm, times_transpose(raw, space.whitener * electric))
        gain = np.hypot(AMOUNTS.gain_per_skull * head.skull, AMOUNTS.gain_per_anatomy * head.anatomy)
        fields[:, -2 * components : -components] = gain * frames @ by_electrodes
        if components == 3:
            outward = tree.data - tree.data.mean(axis=0)
            outward /= np.linalg.norm(outward, axis=1, keepdims=True) + 1e-300
            slopes = _slopes(by_electrodes, tree.data, near).reshape(tree.n, 3, 3, -1)
            fields[:, -3:] = AMOUNTS.depth_per_skull * head.skull * np.einsum("px,pxcr->pcr", outward, slopes)
    fields *= scales[:, None, None].astype(np.float32)
    electric_power = np.sum(fields[:, components + STRAYS :][:, :components].astype(float) ** 2, axis=1)
    fields[:, components:] = _beyond(
        fields[:, components:], (blocks * scales[:, None, None]).astype(np.float32)
    )

    # Each electrode's own error is sharp, so whitening makes it loud.
    readings = np.einsum("pcs,pcs->ps", raw, raw)[:, electric]
    variances = given.deviations[electric] ** 2
    relative = np.divide(readings, variances, out=np.zeros_like(readings), where=variances > 0)
    typical = np.median(relative, axis=1, keepdims=True) if electric.any() else 0.0
    readings = readings / 2 + typical * variances  # where a field crosses zero, it is steep too
    # Inside the head, a contact also feels the tissue around it, in full.
    implanted = np.array(lead.kinds or ["eeg"] * len(electric))[electric] != "eeg"
    readings *= (AMOUNTS.steepness * head.electrode) ** 2 + implanted * head.anatomy**2
    sharp = concatenated(lead.comm, readings @ space.whitener[:, electric].T ** 2)
    sharp *= scales[:, None] ** 2
    smooth = (AMOUNTS.stray_share * head.anatomy**2) ** 2 * space.spectrum
    errors = sharp + smooth + AMOUNTS.least_error**2 / len(smooth)
    if mixed:  # and EEG's breadth, which it can no longer pass off as depth
        errors += (
            AMOUNTS.breadth**2
            * np.outer(electric_power.sum(axis=1), electric_power.sum(axis=0))
            / electric_power.sum()
        )
    return BrainPlaces(
        locations,
        fields,
        frames * scales[:, None, None],
        probabilities / probabilities.sum(),
        errors,
        smooth,
        _graph(near),
        step,
        stray,
    )


def _thinned(positions: Floats, roi: Bools, most: int) -> Ints:
    """Keep the first location of each cube, with cubes as small as the number allows."""
    inside = kept = np.flatnonzero(roi)
    size = spacing(KDTree(positions[inside])) if len(inside) > most else 0.0
    while len(kept) > most:
        size *= 1.15
        kept = inside[np.sort(np.unique(np.floor(positions[inside] / size), axis=0, return_index=True)[1])]
    return kept


def _slopes(blocks: Floats, positions: Floats, near: Ints) -> Floats:
    """Fit each column's change along x, y and z to the place's neighbours."""
    offsets = positions[near] - positions[:, None]
    weights = np.linalg.pinv(offsets, rcond=0.1)
    weights[:, :, 0] -= weights.sum(axis=2)
    rows, columns = np.broadcast_arrays(np.arange(3 * len(near)).reshape(-1, 3, 1), near[:, None])
    stencil = csr_array((weights.ravel(), (rows.ravel(), columns.ravel())), (3 * len(near), len(near)))
    return (stencil @ blocks.reshape(len(near), -1)).reshape(len(near), STRAYS, -1)


def _beyond(errors: np.ndarray, blocks: np.ndarray) -> Floats:
    """Take out what a place's own columns show well. Errors that shared it would shrink the moment."""
    ridge = (1e-3 * squared_norms(blocks) + 1e-30)[:, None, None] * np.eye(
        blocks.shape[1], dtype=blocks.dtype
    )
    return errors - errors @ blocks.mT @ np.linalg.inv(blocks @ blocks.mT + ridge) @ blocks


def _beside(blocks: Floats, near: Ints) -> Floats:
    """Where orientations are fixed, neighbours show the fields that lie between the locations."""
    strays = np.zeros((len(blocks), STRAYS, blocks.shape[2]))
    others = blocks[near[:, 1 : 1 + STRAYS]].reshape(len(blocks), -1, blocks.shape[2])[:, :STRAYS]
    others = _beyond(others, blocks)
    # Beside an implanted contact, a neighbour's field may dwarf the place's own.
    own, theirs = np.sqrt(squared_norms(blocks))[:, None], np.linalg.norm(others, axis=2)
    limited = others * (own / np.maximum(theirs, own + 1e-300))[:, :, None]
    strays[:, : others.shape[1]] = AMOUNTS.stray_turn / np.sqrt(STRAYS) * limited
    return strays


def _graph(near: Ints) -> csr_array:
    rows, columns = np.broadcast_arrays(np.arange(len(near))[:, None], near)
    graph = csr_array((np.ones(rows.size), (rows.ravel(), columns.ravel())), (len(near),) * 2)
    graph = graph + graph.T
    graph.sort_indices()
    return graph

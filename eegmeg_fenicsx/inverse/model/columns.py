"""F and η for the sources: their own columns, and those of the head's errors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.core.parallel import Comm, collectively, even_split, share
from eegmeg_fenicsx.core.threads import in_parts
from eegmeg_fenicsx.inverse.gain import squared_norms
from eegmeg_fenicsx.inverse.model.amounts import AMOUNTS
from eegmeg_fenicsx.inverse.model.extents import Extent
from eegmeg_fenicsx.inverse.uncertainty import Uncertainty

STRAYS = 9  # columns for a source that is not quite at its place: three moments, each moved three ways
_NEIGHBOURS = 14  # to which slopes are fitted; twice as many in a cortex, where the nearest lie in a plane
_AT_ONCE = 128  # sources, so that their columns stay in the cache


@dataclass(frozen=True, eq=False)
class Dipoles:
    """The whitened fields of all locations, whole on every rank, as (locations, components, directions).

    Attributes:
        electric: The part that electrodes see, where there are coils too.
        by_skull: The change for a factor of e in the skull's conductivity, where that is sampled.
        sharp: (locations, directions), the variance that the electrodes' own errors give.
        normals: Where the sources lean towards them.
        has_electrodes: Whether any sensor measures potentials.
        comm: The ranks that share the work on them.
    """

    positions: Floats
    fields: np.ndarray
    electric: np.ndarray | None
    by_skull: np.ndarray | None
    sharp: np.ndarray
    normals: Floats | None
    has_electrodes: bool
    comm: Comm


class Columns(NamedTuple):
    """For each source. `BrainPlaces` says what they are."""

    by_skull: np.ndarray
    errors: Floats
    moments: Floats
    scales: Floats
    strays: Floats
    probabilities: Floats


def columns_of(
    extents: list[Extent],
    dipoles: Dipoles,
    head: Uncertainty,
    stray: float,
    spectrum: Floats,
    depth_weighting: bool,
    spare: int,
) -> tuple[np.ndarray, Columns]:
    """Return F and the rest, for one size after the other. Each size's probabilities sum to 1. Collective.

    `stray` is the distance by which a source may differ from its place, as far as its field shows.
    F ends in `spare` rows that are left unset.
    """
    components, ends = dipoles.fields.shape[1], np.cumsum([len(each.positions) for each in extents])
    count = components * (1 + (dipoles.electric is not None)) + STRAYS + 3 * _errs_in_depth(dipoles, head)
    fields = np.empty((ends[-1] + spare, count, len(spectrum)), np.float32)
    parts = [
        _of_one_size(extent, out, dipoles, head, stray, spectrum, depth_weighting)
        for extent, out in zip(extents, np.split(fields, ends)[:-1], strict=True)
    ]
    return fields, Columns(*map(np.concatenate, zip(*parts, strict=True)))


def _of_one_size(
    extent: Extent,
    out: np.ndarray,
    dipoles: Dipoles,
    head: Uncertainty,
    stray: float,
    spectrum: Floats,
    depth_weighting: bool,
) -> Columns:
    """Write F into `out`, and return the rest."""
    mean, components = extent.mean(dipoles.fields), dipoles.fields.shape[1]
    frames = extent.lengths[:, :, None] * extent.axes
    own = _own(extent, dipoles.fields, dipoles.normals)
    norms = np.sqrt(squared_norms(own), dtype=float)
    if not norms.any():
        raise ValueError("The lead field is zero everywhere in the region, so no source there would show.")
    seen = np.maximum(norms / np.median(norms[norms > 0]), AMOUNTS.least_seen)
    scales = 1 / (np.median(norms[norms > 0]) * (seen if depth_weighting else np.ones(len(seen))))
    probabilities = (norms > 0) * (seen**2 / (1 + seen**2) if depth_weighting else 1.0)

    size = squared_norms(dipoles.fields).astype(float)
    errors = extent.mean(dipoles.sharp) * (norms**2 / (extent.mean(size) + 1e-300) * scales**2)[:, None]
    errors += smooth_errors(head, spectrum) + AMOUNTS.least_error**2 / len(spectrum)
    skull, gains = head.skull * (dipoles.by_skull is None), own[:, :0]
    if dipoles.electric is not None:  # a wrong head changes EEG's amplitude, and not MEG's
        gain = np.hypot(AMOUNTS.gain_per_skull * skull, AMOUNTS.gain_per_anatomy * head.anatomy)
        gains = float(gain) * _own(extent, dipoles.electric, dipoles.normals)
        # It changes EEG's breadth too, which can no longer pass for depth.
        power = np.einsum("pcr,pcr->pr", gains, gains) * scales[:, None] ** 2
        errors += AMOUNTS.breadth**2 * np.outer(power.sum(axis=1), power.sum(axis=0)) / power.sum()
    elif shows_depth(dipoles):  # else a patch would pass for the blur of a wrong skull
        errors += (AMOUNTS.blur_per_skull * skull) ** 2 * spectrum

    tree, neighbours = KDTree(extent.positions), _NEIGHBOURS * (1 + (dipoles.normals is not None))
    # The true folds differ from the head's, as if there were further dipoles all over the patch.
    folds = extent.lengths[:, -1] * extent.spreads
    strays = np.hypot(stray / np.sqrt(3), AMOUNTS.fold_slopes * folds[:, None] / extent.lengths)
    errs_in_depth = _errs_in_depth(dipoles, head)
    electric = extent.mean(dipoles.electric) if errs_in_depth and dipoles.electric is not None else mean
    outward = tree.data - dipoles.positions.mean(axis=0)
    outward /= np.linalg.norm(outward, axis=1, keepdims=True) + 1e-300
    factors = scales[:, None, None].astype(np.float32)

    def fields_of(part: slice) -> np.ndarray:
        near = tree.query(tree.data[part], range(1, 1 + min(1 + neighbours, tree.n)))[1]
        if components == 3:
            weights = _slope_weights(tree.data[near] - tree.data[part, None])
            weighted = (strays[part, :, None] * frames[part]).astype(mean.dtype)
            further = [(weighted[:, None] @ _slopes(mean, weights, near)).reshape(len(near), STRAYS, -1)]
        else:
            further = [_beside(mean[part], mean[near[:, 1 : 1 + STRAYS]])]
        further.append(gains[part])
        if errs_in_depth:
            deeper = _slopes(electric, outward[part, None] @ weights, near)[:, 0]
            further.append((AMOUNTS.depth_per_skull * skull * frames[part]).astype(mean.dtype) @ deeper)
        fields = np.concatenate([own[part], *further], axis=1, dtype=np.float32)
        fields *= factors[part]
        fields[:, components:] = _beyond(fields[:, components:], factors[part] * mean[part])
        return fields

    _fill_together(dipoles.comm, fields_of, out)
    by_skull = (
        own[:0] if dipoles.by_skull is None else factors * _own(extent, dipoles.by_skull, dipoles.normals)
    )
    moments = frames.mT * scales[:, None, None]
    return Columns(by_skull, errors, moments, scales, strays, probabilities / probabilities.sum())


def smooth_errors(head: Uncertainty, spectrum: Floats) -> Floats:
    return (AMOUNTS.stray_share * head.anatomy**2) ** 2 * spectrum


def shows_depth(dipoles: Dipoles) -> bool:
    """A wrong skull moves EEG's sources in depth. Only MEG, or the cortex's folds, can tell."""
    return dipoles.has_electrodes and (dipoles.electric is not None or dipoles.normals is not None)


def _errs_in_depth(dipoles: Dipoles, head: Uncertainty) -> bool:
    is_unsampled = bool(head.skull) and dipoles.by_skull is None
    return is_unsampled and dipoles.fields.shape[1] == 3 and shows_depth(dipoles)


def _own(extent: Extent, fields: np.ndarray, normals: Floats | None) -> np.ndarray:
    """The first column follows each location's normal, and the others are even over the source."""
    if normals is None:
        return fields
    own = (extent.lengths[:, :, None] * extent.axes).astype(fields.dtype) @ extent.mean(fields)
    if extent.spreads.any():
        folded = extent.mean(np.einsum("lx,lxr->lr", normals.astype(fields.dtype), fields))
        own[:, 0] += AMOUNTS.folds_kept * (folded - own[:, 0])
    return own


def _fill_together(comm: Comm, work: Callable[[slice], np.ndarray], whole: np.ndarray) -> None:
    """Let the ranks and their threads each make some rows of an array that all ranks hold."""
    mine = share(len(whole), comm)

    def fill(part: slice) -> None:
        for start in range(mine.start + part.start, mine.start + part.stop, _AT_ONCE):
            rows = slice(start, min(start + _AT_ONCE, mine.start + part.stop))
            whole[rows] = work(rows)

    with collectively(comm):
        in_parts(fill, mine.stop - mine.start)
    comm.Allgatherv(MPI.IN_PLACE, (whole, np.diff(even_split(whole.shape[0], comm.size)) * whole[:1].size))


def _slope_weights(offsets: Floats) -> Floats:
    """Return (places, 3, neighbours), to fit changes along x, y and z. The first is the place itself."""
    weights = np.linalg.pinv(offsets.mT @ offsets, rcond=0.01, hermitian=True) @ offsets.mT
    weights[:, :, 0] -= weights.sum(axis=2)
    return weights


def _slopes(blocks: np.ndarray, weights: Floats, near: Ints) -> np.ndarray:
    """Return each column's changes, as (places, axes of the weights, components, directions)."""
    places, axes, count = weights.shape
    entries = weights.ravel().astype(blocks.dtype), np.repeat(near, axes, axis=0).ravel()
    stencil = csr_array((*entries, count * np.arange(places * axes + 1)), (places * axes, len(blocks)))
    return (stencil @ blocks.reshape(len(blocks), -1)).reshape(places, axes, *blocks.shape[1:])


def _beyond(errors: np.ndarray, blocks: np.ndarray) -> Floats:
    """Take out what a place's own columns show well. Errors that shared it would shrink the moment."""
    ridge = (1e-3 * squared_norms(blocks) + 1e-30)[:, None, None] * np.eye(
        blocks.shape[1], dtype=blocks.dtype
    )
    return errors - errors @ blocks.mT @ np.linalg.inv(blocks @ blocks.mT + ridge) @ blocks


def _beside(blocks: np.ndarray, neighbours: np.ndarray) -> Floats:
    """Where orientations are fixed, neighbours show the fields that lie between the locations."""
    strays = np.zeros((len(blocks), STRAYS, blocks.shape[2]))
    others = neighbours.reshape(len(blocks), -1, blocks.shape[2])[:, :STRAYS]
    others = _beyond(others.astype(float), blocks.astype(float))
    # Beside an implanted contact, a neighbour's field may dwarf the place's own.
    own, theirs = np.sqrt(squared_norms(blocks))[:, None], np.linalg.norm(others, axis=2)
    limited = others * (own / np.maximum(theirs, own + 1e-300))[:, :, None]
    strays[:, : others.shape[1]] = AMOUNTS.stray_turn / np.sqrt(STRAYS) * limited
    return strays

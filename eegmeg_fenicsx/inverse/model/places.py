"""The brain in the model: the points and patches that a source may be, and the ways between them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.spatial import KDTree

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.parallel import concatenated
from eegmeg_fenicsx.inverse.model.amounts import AMOUNTS
from eegmeg_fenicsx.inverse.model.columns import STRAYS, Dipoles, columns_of, shows_depth
from eegmeg_fenicsx.inverse.model.extents import Extent, patches, points
from eegmeg_fenicsx.inverse.model.noise import Directions
from eegmeg_fenicsx.inverse.peaks import spacing
from eegmeg_fenicsx.inverse.problem import CheckedInput, times_transpose
from eegmeg_fenicsx.inverse.uncertainty import Uncertainty

_NEIGHBOURS = 14
_MOST_ENTRIES = 2**26  # of all points' columns, 256 MiB; finer source spaces are thinned
_AT_ONCE = 4096  # locations, so that no step copies the whole lead field
_SCAN = 0.008  # metres between the places of a cortex that are scanned for the chains' start
_TURNED, _GROWN = 0.005, 0.0025  # metres, as which a turn of the normal and the next size count


@dataclass(frozen=True, eq=False)
class BrainPlaces:
    """What a source may be, whole on every rank. Points come first, then patches by size.

    Attributes:
        locations: The number in the lead field of each one's centre.
        positions: Their centroids.
        shares: (places, the lead field's locations), whose rows sum to 1.
        sizes: As in `Extent`.
        fields: F, (places, columns, directions): the place's own columns, of unit norm together, then errors.
            The rivals' rows follow, since F is too large to be copied into a longer array.
        by_skull: The own columns' slope by the skull's log conductivity. Empty unless that is sampled.
        errors: (places, directions), the variance of the error that F has no columns for.
        moments: (places, components, components), takes the weights of its own columns to A·m.
        scales: Takes a patch's first weight to the sum of its currents' sizes.
        strays: (places, components), the metres that the columns of a moved source stand for.
        probabilities: That a source is each.
        graph: Joins like places, both ways.
        scanned: For each place, the one that stands for it in a scan.
        step: The points' spacing in metres.
        shows_depth: Whether F has the error of depth that a wrong skull gives.
    """

    locations: Ints
    positions: Floats
    shares: csr_array
    sizes: Ints
    fields: np.ndarray
    by_skull: np.ndarray
    errors: Floats
    moments: Floats
    scales: Floats
    strays: Floats
    probabilities: Floats
    graph: csr_array
    scanned: Ints
    step: float
    shows_depth: bool

    def currents(self, place: int, normals: Floats | None) -> tuple[Ints, Floats]:
        """Return a place's locations, and for each the matrix from the place's weights to its A·m."""
        locations = self.shares.indices[self.shares.indptr[place] : self.shares.indptr[place + 1]]
        matrices = np.tile(self.moments[place], (len(locations), 1, 1))
        if normals is not None and len(locations) > 1:
            matrices[:, :, 0] += AMOUNTS.folds_kept * (
                self.scales[place] * normals[locations] - matrices[:, :, 0]
            )
        return locations, matrices / len(locations)


def brain_places(
    given: CheckedInput, space: Directions, head: Uncertainty, roi: Bools, depth_weighting: bool, rivals: int
) -> BrainPlaces:
    """The caller fills in the last rows of F, for that many rivals. Collective."""
    lead, tilt = given.lead, _tilt(given, head, roi)
    entries = (3 * lead.components + STRAYS) * len(space.spectrum)
    locations = _thinned(lead.positions, roi, _MOST_ENTRIES // entries)
    # Fields are kept in single precision, and so in a unit near their size.
    largest = np.maximum(lead.local.max(axis=1, initial=0), -lead.local.min(axis=1, initial=0))
    unit = float(np.max(np.abs(space.whitener) * np.max(lead.comm.allgather(largest), axis=0)))
    dipoles = _dipoles(given, space.whitener / unit, head, locations, tilt < 1)
    step = spacing(KDTree(dipoles.positions))
    stray = float(np.hypot(step / np.sqrt(12), AMOUNTS.stray_reach * head.anatomy))
    extents = [points(dipoles.positions, lead.components, dipoles.normals, tilt)]
    if dipoles.normals is not None:
        extents += patches(dipoles.positions, dipoles.normals, tilt)
        # Folds tie a source to its place in the anatomy, so a misplaced head shows in the field.
        stray = float(np.hypot(stray, AMOUNTS.stray_misplaced * head.misplacement(0.06)))
    fields, columns = columns_of(extents, dipoles, head, stray, space.spectrum, depth_weighting, rivals)

    # All sizes are equally likely. What lies outside the cortex keeps its share of the points.
    sizes, chances = np.concatenate([each.sizes for each in extents]), columns.probabilities
    cortex = chances[: len(locations)] @ (extents[0].sizes == 0)
    chances[len(locations) :] *= cortex
    chances[sizes >= 0] /= len(extents)
    positions, shares = (
        np.concatenate([each.positions for each in extents]),
        vstack([e.shares for e in extents]),
    )
    return BrainPlaces(
        locations=locations[np.concatenate([each.centres for each in extents])],
        positions=positions,
        shares=csr_array(
            (shares.data, locations[shares.indices], shares.indptr), (len(positions), len(lead.positions))
        ),
        sizes=sizes,
        fields=fields,
        graph=_graph(_likeness(extents) if tilt < 1 else positions),
        scanned=_scanned(positions, len(locations)) if tilt < 1 else np.arange(len(positions)),
        step=step,
        shows_depth=shows_depth(dipoles),
        **columns._replace(moments=columns.moments / unit, scales=columns.scales / unit)._asdict(),
    )


def _tilt(given: CheckedInput, head: Uncertainty, roi: Bools) -> float:
    """Return the deviation of a current across the normal, relative to that along it. 1 or more is free."""
    lead = given.lead
    if lead.components != 3 or lead.orientations is None or not lead.orientations[roi].any():
        return 1.0
    if given.loose < 1:
        return float(np.sqrt(given.loose))
    if given.electric.all() and head.skull > AMOUNTS.foldless_skull:
        return 1.0
    return float(np.hypot(AMOUNTS.tilt, (head.anatomy / AMOUNTS.foldless) ** 2))


def _dipoles(
    given: CheckedInput, whitener: Floats, head: Uncertainty, locations: Ints, cortical: bool
) -> Dipoles:
    lead, electric = given.lead, given.electric
    mine = locations[(locations >= lead.owned.start) & (locations < lead.owned.stop)] - lead.owned.start
    means = _means_of_close_points(lead.positions[locations]) if cortical else None

    def gathered(local: Floats, work: Callable[[Floats], np.ndarray]) -> np.ndarray:
        """Apply `work` to (locations, components, sensors) blocks of a lead field, on all ranks."""
        every = local.T.reshape(-1, lead.components, len(electric))
        parts = np.array_split(mine, 1 + len(mine) // _AT_ONCE)
        return concatenated(lead.comm, np.concatenate([work(every[part]) for part in parts]))

    def whitened(local: Floats, sensors: Bools | slice) -> np.ndarray:
        matrix = whitener[:, sensors]
        fields = gathered(local, lambda raw: times_transpose(raw[:, :, sensors], matrix).astype(np.float32))
        return fields if means is None else (means @ fields.reshape(len(fields), -1)).reshape(fields.shape)

    variances = given.deviations[electric] ** 2
    # Inside the head, a contact also feels the tissue around it, in full.
    implanted = np.array(lead.kinds or ["eeg"] * len(electric))[electric] != "eeg"
    squared_errors = (AMOUNTS.steepness * head.electrode) ** 2 + implanted * head.anatomy**2

    def sharp(raw: Floats) -> Floats:
        """Each electrode's own error is sharp, so whitening makes it loud."""
        readings = np.sum(raw[:, :, electric] ** 2, axis=1)
        relative = np.divide(readings, variances, out=np.zeros_like(readings), where=variances > 0)
        typical = np.median(relative, axis=1, keepdims=True) if electric.any() else 0.0
        readings = readings / 2 + typical * variances  # where a field crosses zero, it is steep too
        return (readings * squared_errors) @ whitener[:, electric].T ** 2

    mixed = bool(head.skull and electric.any() and not electric.all())
    slope = lead.skull_slope if mixed else None
    return Dipoles(
        lead.positions[locations],
        whitened(lead.local, slice(None)),
        whitened(lead.local, electric) if mixed else None,
        None if slope is None else whitened(slope, slice(None)),
        gathered(lead.local, sharp),
        lead.orientations[locations] if cortical and lead.orientations is not None else None,
        bool(electric.any()),
        lead.comm,
    )


def _means_of_close_points(positions: Floats) -> csr_array:
    """In a thin cortex their fields differ by the cells' steps, on which chains would stick."""
    tree = KDTree(positions)
    near = tree.sparse_distance_matrix(tree, AMOUNTS.even, output_type="ndarray")
    return csr_array(((1 / np.bincount(near["i"]))[near["i"]], (near["i"], near["j"])), dtype=np.float32)


def _thinned(positions: Floats, roi: Bools, most: int) -> Ints:
    """Keep the first location of each cube, with cubes as small as the number allows."""
    inside = kept = np.flatnonzero(roi)
    size = spacing(KDTree(positions[inside])) if len(inside) > most else 0.0
    while len(kept) > most:
        size *= 1.15
        kept = inside[_first_of_cubes(positions[inside], size)]
    return kept


def _first_of_cubes(positions: Floats, size: float) -> Ints:
    return np.sort(np.unique(np.floor(positions / size), axis=0, return_index=True)[1])


def _scanned(positions: Floats, count: int) -> Ints:
    some = _first_of_cubes(positions[:count], _SCAN)
    return some[KDTree(positions[some]).query(positions)[1]]


def _likeness(extents: list[Extent]) -> Floats:
    """Return coordinates in which places are near if their fields are alike. A normal's sign is free."""
    parts = []
    for number, extent in enumerate(extents):
        leaning = extent.lengths[:, :1] ** 2 - extent.lengths[:, 1:2] ** 2
        normals = extent.axes[:, 0] * np.sqrt(leaning.clip(0)) / extent.lengths[:, :1]
        turned = np.c_[normals**2, np.sqrt(2) * normals * np.roll(normals, 1, axis=1)]
        parts.append(np.c_[extent.positions, _TURNED * turned, np.full(len(turned), _GROWN * number)])
    return np.concatenate(parts)


def _graph(coordinates: Floats) -> csr_array:
    count = len(coordinates)
    ranks, roughly = range(1, 1 + min(1 + _NEIGHBOURS, count)), float(coordinates.shape[1] > 3)
    near = KDTree(coordinates).query(coordinates, ranks, eps=roughly)[1]
    graph = csr_array((np.ones(near.size), near.ravel(), near.shape[1] * np.arange(count + 1)), (count,) * 2)
    graph = graph + graph.T
    graph.sort_indices()
    return graph

"""The shapes that a source may have: a point, or in a cortex a patch of one of several sizes."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array, eye_array

from eegmeg_fenicsx.anatomy import sheet
from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.inverse.model.amounts import AMOUNTS

# The areas in m² between which the sizes lie. The first is a point. The data tell no finer steps.
EDGES = np.r_[1e-5, np.geomspace(AMOUNTS.smallest_patch, AMOUNTS.largest_patch, 6)]
_CENTRES = 0.007  # metres between the patches' centres; with fewer, small ones would fit by chance


@dataclass(frozen=True, eq=False)
class Extent:
    """All sources of one size.

    Attributes:
        centres: Their numbers among the locations.
        shares: (sources, locations), whose rows sum to 1.
        positions: Their centroids.
        axes: (sources, components, components), orthonormal rows. In a cortex the first is the mean normal.
        lengths: (sources, components), the mean current's deviation along each axis.
        spreads: The root mean square distance of their locations from the centroid.
        sizes: The number in `EDGES` of the least area that each stands for. −1 outside a cortex.
    """

    centres: Ints
    shares: csr_array
    positions: Floats
    axes: Floats
    lengths: Floats
    spreads: Floats
    sizes: Ints

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average what each location has over each source."""
        if self.shares.nnz == len(values) == len(self.centres):
            return values
        means = self.shares.astype(values.dtype) @ values.reshape(len(values), -1)
        return means.reshape(len(self.centres), *values.shape[1:])


def points(positions: Floats, components: int, normals: Floats | None, tilt: float) -> Extent:
    """A location with a normal leans towards it. One whose normal is zero is free."""
    count = len(positions)
    axes, lengths = np.tile(np.eye(components), (count, 1, 1)), np.ones((count, components))
    sizes = np.full(count, -1)
    if normals is not None:
        cortical, leaning = normals.any(axis=1), np.array([1, tilt, tilt])
        axes[cortical], sizes[cortical] = _axes(normals[cortical]), 0
        lengths[:] = np.where(cortical[:, None], leaning, np.sqrt(np.mean(leaning**2)))
    shares = csr_array(eye_array(count))
    return Extent(np.arange(count), shares, positions, axes, lengths, np.zeros(count), sizes)


def patches(positions: Floats, normals: Floats, tilt: float) -> list[Extent]:
    """Return the patches of each size, in which the current is even and follows the normals."""
    every = enumerate(_members(np.array([positions, normals], float).tobytes()), 1)
    return [_of_size(size, members, positions, normals, tilt) for size, members in every if len(members)]


@lru_cache(maxsize=1)  # all conditions and events of a run have one cortex
def _members(cortex: bytes) -> list[Ints]:
    """Return each size's patches as rows of locations."""
    positions, normals = np.frombuffer(cortex).reshape(2, -1, 3)
    cortical = np.flatnonzero(normals.any(axis=1))
    where, facing = positions[cortical], normals[cortical]
    each = sheet.area_per_point(where, facing)
    if not 0 < each < AMOUNTS.smallest_patch:  # scattered points, which show no folds
        return []
    counts = np.rint(np.sqrt(EDGES[1:-1] * EDGES[2:]) / each).astype(int)
    graph, centres = sheet.sheet_graph(where, facing, np.sqrt(each)), sheet.thinned(where, facing, _CENTRES)
    nearest = sheet.nearest_along(graph, centres, counts[-1], np.sqrt(each))
    return [cortical[nearest[nearest[:, count - 1] >= 0, :count]] for count in counts]


def _of_size(size: int, members: Ints, positions: Floats, normals: Floats, tilt: float) -> Extent:
    count, points = members.shape
    entries = np.full(members.size, 1 / points), members.ravel(), points * np.arange(count + 1)
    shares = csr_array(entries, (count, len(positions)), copy=True)
    centroids, net = shares @ positions, shares @ normals + 1e-9
    lengths = np.linalg.norm(net, axis=1)
    across = tilt / np.sqrt(1 + np.sqrt(EDGES[size] * EDGES[size + 1]) / AMOUNTS.fold)
    return Extent(
        members[:, 0],
        shares,
        centroids,
        _axes(net / lengths[:, None]),
        np.c_[lengths, np.full((count, 2), across)],
        np.sqrt(np.maximum(shares @ np.sum(positions**2, axis=1) - np.sum(centroids**2, axis=1), 0)),
        np.full(count, size),
    )


def _axes(normals: Floats) -> Floats:
    across = np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)])
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    return np.stack([normals, across, np.cross(normals, across)], axis=1)

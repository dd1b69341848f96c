"""Points with normals on a folded sheet, such as the cortex."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from eegmeg_fenicsx.core.arrays import Floats, Ints

# Points are picked at least this share of the spacing apart, which leaves one for each spacing² of area.
_LEAST_GAP = 0.85
_JOINED = 1.6  # spacings within which points are neighbours, unless they face away from each other
_OPPOSED = -0.2  # the cosine between the normals of two banks
_DETOUR = 1.3  # a way from point to point zigzags, and a patch may meet the sheet's edge
_BATCH = 32  # centres, for each of which Dijkstra's algorithm returns all distances


def thinned(points: Floats, normals: Floats, spacing: float) -> Ints:
    """Pick points in order, unless a picked one nearby faces the same way.

    So the two banks of a sulcus, and the two sides of a gyrus, each get their own.
    """
    tree, free, picked = KDTree(points, balanced_tree=False), np.ones(len(points), bool), []
    for point in range(len(points)):
        if free[point]:
            near = np.array(tree.query_ball_point(points[point], _LEAST_GAP * spacing))
            free[near[normals[near] @ normals[point] > 0]] = False
            picked.append(point)
    return np.array(picked)


def area_per_point(points: Floats, normals: Floats) -> float:
    """Estimate it from the disc that holds a point's six nearest neighbours on its own bank."""
    some = np.arange(len(points))[:: 1 + len(points) // 2000]
    distances, near = KDTree(points).query(points[some], range(1, 1 + min(32, len(points))))
    ranks = np.cumsum(np.einsum("px,pnx->pn", normals[some], normals[near]) > 0, axis=1)
    sixth, seventh = (np.where(ranks > rank, distances, np.inf).min(axis=1) for rank in (6, 7))
    return float(np.pi * np.median(sixth * seventh) / 7)


def sheet_graph(points: Floats, normals: Floats, spacing: float) -> csr_array:
    """Join neighbours both ways, with their distances."""
    pairs = KDTree(points).query_pairs(_JOINED * spacing, output_type="ndarray")
    first, second = pairs[np.vecdot(*normals[pairs.T]) > _OPPOSED].T
    lengths = np.linalg.norm(points[first] - points[second], axis=1)
    graph = csr_array((lengths, (first, second)), shape=(len(points),) * 2)
    return graph + graph.T


def nearest_along(graph: csr_array, centres: Ints, count: int, spacing: float) -> Ints:
    """Return the `count` points that are nearest to each centre along the sheet, in that order.

    Where a centre's piece of the sheet is too small, its row ends in −1.
    """
    limit, found = _DETOUR * spacing * (1 + np.sqrt(count / np.pi)), np.full((len(centres), count), -1)
    for first in range(0, len(centres), _BATCH):
        distances = dijkstra(graph, indices=centres[first : first + _BATCH], limit=limit)
        for row, each in zip(found[first:], distances, strict=False):
            reached = np.flatnonzero(each < np.inf)
            nearest = reached[np.argsort(each[reached])[:count]]
            row[: len(nearest)] = nearest
    return found

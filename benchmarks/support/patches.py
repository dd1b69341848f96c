"""Patches of the cortices of `real_life_heads`. For `maps.py` and `study.py`."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from support.real_life_heads import CORTEX_SPACING


def cortex_graph(positions: np.ndarray, normals: np.ndarray) -> csr_array:
    """Join near points, but not across a sulcus or a gyrus, where their normals are opposed."""
    pairs = KDTree(positions).query_pairs(1.7 * CORTEX_SPACING, output_type="ndarray")
    first, second = pairs[np.vecdot(*normals[pairs.T]) > 0.3].T
    lengths = np.linalg.norm(positions[first] - positions[second], axis=1)
    graph = csr_array((lengths, (first, second)), shape=(len(positions),) * 2)
    return graph + graph.T


def patch(graph: csr_array, seed: int, radius: float) -> np.ndarray:
    """Return the points within `radius` of the seed, along the cortex."""
    return np.flatnonzero(np.isfinite(dijkstra(graph, indices=seed, limit=radius)))


def well_seen(fields: np.ndarray) -> np.ndarray:
    """Leave out the third of the cortex, deep or radial, whose whitened fields are weakest."""
    norms = np.linalg.norm(fields, axis=0)
    return np.flatnonzero(norms > np.quantile(norms, 1 / 3))

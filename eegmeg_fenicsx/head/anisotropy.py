"""Conductivity tensors for layered tissue such as the skull."""

import dolfinx
import numpy as np
from scipy.spatial import KDTree

from eegmeg_fenicsx.head.conductivity import cellwise_function
from eegmeg_fenicsx.head.model import HeadModel

_NEIGHBOURS = 16


def layered_conductivity(
    head: HeadModel, tissue: int | str, *, radial: float, tangential: float
) -> dolfinx.fem.Function:
    """Return σ = radial·nnᵀ + tangential·(I − nnᵀ) in S/m, with n across the layer that `tissue` forms.

    n is the mean normal of the tissue's surface near each cell. Use the result as that tissue's
    conductivity: `head.with_conductivity(head.conductivity | {tag: tensors})`.
    """
    if not (0 < radial < np.inf and 0 < tangential < np.inf):
        raise ValueError(f"The radial and tangential conductivity must be positive: {radial}, {tangential}.")
    surface = head.tissue_surface([tissue])
    cells = np.flatnonzero(head.cell_tissues == head.tag(tissue))
    normals = surface.area_vectors()
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    tree = KDTree(surface.points[surface.triangles].mean(axis=1))
    distances, near = tree.query(head.points[head.cells[cells]].mean(axis=1), min(_NEIGHBOURS, len(normals)))
    # Weights fall to zero at the farthest neighbour, so ties do not matter. Outer products ignore
    # that the layer's two sides face opposite ways.
    weights = 1.000001 - distances / distances[:, -1:]
    across = np.linalg.eigh((weights[..., None] * normals[near]).mT @ normals[near])[1][..., -1]
    tensors = np.tile(tangential * np.eye(3), (len(head.cells), 1, 1))
    tensors[cells] += (radial - tangential) * across[:, :, None] * across[:, None, :]
    return cellwise_function(head.mesh, tensors)

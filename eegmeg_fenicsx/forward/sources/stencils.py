"""Point dipoles as combinations of the Raviart–Thomas functions on nearby faces.

A unit flux through a face has the divergence of a unit charge in one cell and its opposite in the
other, so its moments are differences of the cells' mean monomials. The fluxes are the smallest, by a
weight that grows with distance, whose dipole moment is right and whose higher moments nearly vanish.
Nothing here communicates.
"""

from itertools import combinations_with_replacement

import numpy as np

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.kernels import compiled
from eegmeg_fenicsx.core.threads import in_threads
from eegmeg_fenicsx.forward.sources.neighbourhoods import SourceCells, neighbourhoods

# Cells around a dipole, by the highest order of moments to cancel.
_CELL_COUNTS = {2: 32, 3: 48}
_DIPOLES_AT_ONCE = 256
_PAIRS, _TRIPLES = (np.array(list(combinations_with_replacement(range(3), order))).T for order in (2, 3))
# Each monomial counts as often as it occurs in its tensor, so the result turns with the head.
_REPEATS = np.array(
    [1] * 3 + [len(set(pair)) for pair in _PAIRS.T] + [[1, 3, 6][len(set(t)) - 1] for t in _TRIPLES.T]
)
# Higher moments give way where matching them would take large fluxes, as in a thin cortex.
_SLACK = np.repeat([1e-13, 1e-6, 3e-4], [3, 6, 10])


def dipole_charges(cells: SourceCells, points: Floats, hosts: Ints, order: int) -> tuple[Ints, Floats, Bools]:
    """Spread unit dipoles along x, y and z over the cells around them.

    Args:
        cells: The cells that may be used.
        points: (n, 3).
        hosts: (n,), the local cells that hold the points.
        order: The highest moments to cancel, 2 or 3.

    Returns:
        The global indices (n, k) of the cells, padded with −1; the charges −∫∇·J (n, k, 3) in them; and
        (n,) whether the dipole moments came out right.
    """
    near = np.empty((len(points), _CELL_COUNTS[order]), np.int64)
    charges, right = np.empty((*near.shape, 3)), np.empty(len(near), bool)

    def fill(start: int) -> None:
        part = slice(start, start + _DIPOLES_AT_ONCE)
        near[part] = neighbourhoods(cells, points[part], hosts[part], near.shape[1])
        charges[part], right[part] = _charges(cells, points[part], near[part], order)

    in_threads(fill, range(0, len(points), _DIPOLES_AT_ONCE))
    return np.where(near >= 0, cells.indices[near], -1), charges, right


def _charges(cells: SourceCells, points: Floats, near: Ints, order: int) -> tuple[Floats, Bools]:
    used = np.where(near >= 0, near, near[:, :1])
    offsets = cells.centroids[used] - points[:, None]
    distances = np.sqrt(np.vecdot(offsets, offsets))
    reach = distances.max(axis=1, keepdims=True) + 1e-12
    spokes = (cells.corners[used] - cells.centroids[used][:, :, None]) / reach[..., None, None]
    monomials = _mean_monomials(offsets / reach[..., None], spokes, order)
    count = monomials.shape[2]
    spread = _face_laplacians(cells.neighbours, near, np.exp(-((distances / reach) ** 2))) @ monomials
    gram = monomials.mT @ spread
    gram += np.diag((_SLACK / _REPEATS)[:count]) * (
        np.trace(gram[:, :3, :3], axis1=1, axis2=2)[:, None, None] + 1e-30
    )
    charges = spread @ np.linalg.solve(gram, np.eye(count, 3)) / reach[..., None]
    return charges, np.abs(offsets.mT @ charges - np.eye(3)).max(axis=(1, 2)) < 1e-7


def _mean_monomials(offsets: Floats, spokes: Floats, order: int) -> Floats:
    """Return the means over cells whose centroids lie at `offsets`, with `spokes` to their corners."""
    d = np.ascontiguousarray(offsets.reshape(-1, 3).T)  # the cells last, for long inner loops
    s = np.ascontiguousarray(spokes.reshape(-1, 4, 3).T)
    second = {(i, j): np.einsum("cn,cn->n", s[i], s[j]) / 20 for i, j in _PAIRS.T}
    means = [*d, *(d[i] * d[j] + second[i, j] for i, j in _PAIRS.T)]
    for i, j, k in _TRIPLES.T if order == 3 else ():
        mixed = d[i] * second[j, k] + d[j] * second[i, k] + d[k] * second[i, j]
        means.append(d[i] * d[j] * d[k] + mixed + np.einsum("cn,cn,cn->n", s[i], s[j], s[k]) / 60)
    return np.stack(means, axis=1).reshape(*offsets.shape[:2], -1)


@compiled()
def _face_laplacians(neighbours: Ints, near: Ints, nearness: Floats) -> Floats:
    """Return D·W·Dᵀ for the faces between each row's cells, where D sums fluxes into charges."""
    count, size = near.shape
    laplacians = np.zeros((count, size, size))
    for point in range(count):
        for a in range(size):
            cell = near[point, a]
            if cell < 0:
                break
            beyond = neighbours[cell, 0], neighbours[cell, 1], neighbours[cell, 2], neighbours[cell, 3]
            for b in range(a):
                if near[point, b] in beyond:
                    weight = nearness[point, a] * nearness[point, b]
                    laplacians[point, a, b] = laplacians[point, b, a] = -weight
                    laplacians[point, a, a] += weight
                    laplacians[point, b, b] += weight
    return laplacians

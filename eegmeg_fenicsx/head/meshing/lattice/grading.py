"""Choose where the lattice's cubes have an edge of 1, 2 or 4, in units of the mesh size."""

import numpy as np
import scipy

from eegmeg_fenicsx.core.arrays import Bools, Ints
from eegmeg_fenicsx.core.kernels import compiled, inner
from eegmeg_fenicsx.core.threads import in_threads
from eegmeg_fenicsx.head.meshing.lattice.voxels import Image, tissue_at

LARGEST_CUBE = 4
# Samples along each edge of a cube of edge 2. At the default size they miss no voxel of 1 mm.
_SAMPLES = 6
# A cube of edge 2 is split if a plane would leave more than this share of it in the wrong tissue,
_UNEVEN = 0.06
# or if more than this share lies across an interface of the source tissue.
_ACROSS = 0.04


def cube_edges(image: Image, shape: tuple[int, ...], holds_sources: Bools) -> Ints:
    """Return for each unit cube of a lattice of this shape the edge of the cube that it belongs to.

    Cubes that share a face or an edge differ by a factor of two at most.
    """
    wanted = np.empty([count // 2 for count in shape], np.uint8)
    in_threads(lambda i: _wanted_edges(image, holds_sources, i, wanted[i]), range(len(wanted)))
    small = wanted == 1
    medium = (wanted == 2) | scipy.ndimage.binary_dilation(
        small, scipy.ndimage.generate_binary_structure(3, 2)
    )
    x, y, z = (count // LARGEST_CUBE for count in shape)
    medium = _doubled(medium.reshape(x, 2, y, 2, z, 2).any(axis=(1, 3, 5)))
    return _doubled(np.where(small, 1, np.where(medium, 2, LARGEST_CUBE)).astype(np.uint8))


def _doubled(cubes: np.ndarray) -> np.ndarray:
    return cubes.repeat(2, axis=0).repeat(2, axis=1).repeat(2, axis=2)


@compiled()
def _wanted_edges(image: Image, holds_sources: Bools, i: int, wanted: Ints) -> None:
    """Fill in the edge that each cube of edge 2 in layer `i` asks for."""
    n = _SAMPLES
    found, counts = np.empty((n, n, n), np.int64), np.zeros(len(holds_sources), np.int64)
    for j in range(wanted.shape[0]):
        for k in range(wanted.shape[1]):
            counts[:] = 0
            for a, b, c in np.ndindex(n, n, n):
                point = (2 * (i + (a + 0.5) / n), 2 * (j + (b + 0.5) / n), 2 * (k + (c + 0.5) / n))
                found[a, b, c] = tissue_at(image, point)
                counts[found[a, b, c]] += 1
            first, second, sources = 0, -1, 0
            for tissue in range(len(counts)):
                sources += counts[tissue] * holds_sources[tissue]
                if counts[tissue] > counts[first]:
                    first, second = tissue, first
                elif tissue != first and (second < 0 or counts[tissue] > counts[second]):
                    second = tissue
            others = n**3 - counts[first]
            if not others:
                wanted[j, k] = 2 if sources else LARGEST_CUBE
            elif min(sources, others) > _ACROSS * n**3:
                wanted[j, k] = 1
            else:
                wrong = others - counts[second] + _beyond_plane(found, first, second)
                wanted[j, k] = 1 if wrong > _UNEVEN * n**3 else 2


@inner()
def _beyond_plane(found: Ints, first: int, second: int) -> int:
    """Count the samples of two tissues on the wrong side of the best plane across their centres' line."""
    n = _SAMPLES
    x = y = z = 0
    for a, b, c in np.ndindex(n, n, n):
        if found[a, b, c] == second:
            x, y, z = x + 2 * a + 1 - n, y + 2 * b + 1 - n, z + 2 * c + 1 - n
    # Sort the samples into layers along that line, and try a plane after each.
    layers, reach = 8 * n, (abs(x) + abs(y) + abs(z)) * n + 1
    balance, wrong = np.zeros(layers, np.int64), 0
    for a, b, c in np.ndindex(n, n, n):
        height = x * (2 * a + 1 - n) + y * (2 * b + 1 - n) + z * (2 * c + 1 - n)
        layer = int((height + reach) / (2 * reach) * layers)
        if found[a, b, c] == first:
            balance[layer] -= 1
            wrong += 1
        elif found[a, b, c] == second:
            balance[layer] += 1
    least = wrong
    for change in balance:
        wrong += int(change)
        least = min(least, wrong)
    return least

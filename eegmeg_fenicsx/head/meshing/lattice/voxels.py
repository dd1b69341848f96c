"""The label volume as the mesher reads it: cropped, numbered without gaps, and sampled at any point."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.kernels import compiled, inner
from eegmeg_fenicsx.head.geometry import LabelVolume
from eegmeg_fenicsx.head.meshing.lattice.vectors import Vector
from eegmeg_fenicsx.head.tissues import layer_tags

# Where a tissue lies, as seen from the skull.
AIR, OUTER, BONE, INNER = range(4)
_LAYERS = {"scalp": OUTER, "skull": BONE, "csf": INNER, "grey": INNER, "white": INNER}


@dataclass(frozen=True, eq=False)
class Voxels:
    """Voxels inside a rim of air. Tissues are numbered from 1, and 0 is air.

    Attributes:
        tissues: The tissue of each voxel.
        affine: From indices to metres.
        tags, counts, sides, holds_sources: For each tissue its tag, its voxels, its side of the skull, and
            whether it is grey matter or the brain.
        contacts: How many faces of voxels each two tissues share.
    """

    tissues: Ints
    affine: Floats
    tags: Ints
    counts: Ints
    sides: Ints
    holds_sources: Bools
    contacts: Ints

    @property
    def voxel_volume(self) -> float:
        return abs(_determinant(self.affine[:3, :3]))

    @property
    def voxel_edges(self) -> Floats:
        x, y, z = self.affine[:3, :3]
        return np.sqrt(x * x + y * y + z * z)

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the corners of a box along the world's axes that holds all voxels."""
        spans = self.affine[:3, :3] * (np.array(self.tissues.shape) - 1)
        low, high = np.minimum(spans, 0).T, np.maximum(spans, 0).T
        return self.affine[:3, 3] + low[0] + low[1] + low[2], self.affine[:3, 3] + high[0] + high[1] + high[2]

    def seen_from(self, origin: Floats, unit: float) -> "Image":
        """Return the voxels for points that are counted from `origin` in steps of `unit` metres."""
        x, y, z = self.affine[:3, :3].T
        inverse = np.array([np.cross(y, z), np.cross(z, x), np.cross(x, y)]) / _determinant(
            self.affine[:3, :3]
        )
        shift = (inverse * (origin - self.affine[:3, 3])).T
        to_index = np.column_stack([unit * inverse, shift[0] + shift[1] + shift[2]])
        return Image(self.tissues, tuple(to_index.ravel().tolist()))


class Image(NamedTuple):
    """Voxels for kernels, with the three rows of the affine from the lattice's coordinates to indices."""

    tissues: Ints
    to_index: tuple[float, ...]


def prepared(volume: LabelVolume) -> Voxels:
    """Check and crop a volume, and find out what each of its tissues is."""
    labels, affine = np.asarray(volume.labels), np.array(volume.affine, dtype=np.float64)
    if labels.ndim != 3 or labels.dtype.kind not in "iub":
        raise ValueError(f"Labels must be a 3-D array of integers, not {labels.ndim}-D of {labels.dtype}.")
    if affine.shape != (4, 4) or not np.isfinite(affine).all() or not _determinant(affine[:3, :3]):
        raise ValueError("The volume's affine must be a finite 4 × 4 matrix that gives the voxels a volume.")
    used = [np.flatnonzero(labels.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    if not len(used[0]):
        raise ValueError("The volume holds only air (label 0), so there is nothing to mesh.")
    labels = np.pad(labels[tuple(slice(each[0], each[-1] + 1) for each in used)], 1)
    if labels.min() < 0:
        raise ValueError(f"Labels must be 0 for air or positive, not {labels.min()}.")
    for axis, each in enumerate(used):
        affine[:3, 3] += (each[0] - 1) * affine[:3, axis]
    counts = np.bincount(labels.ravel(order="K"))
    tags = np.flatnonzero(counts)
    tissues = np.ascontiguousarray((np.cumsum(counts > 0) - 1).astype(np.uint16)[labels])
    contacts = _count_contacts(tissues, len(tags))
    sources = np.isin(tags, layer_tags(volume.names, "grey"))
    # Where no name tells, the sources may be anywhere.
    sources = sources if sources.any() else tags > 0
    return Voxels(
        tissues, affine, tags, counts[tags], _sides(tags, volume.names, contacts), sources, contacts
    )


def _determinant(matrix: Floats) -> float:
    x, y, z = matrix[0] * np.cross(matrix[1], matrix[2])
    return float(x + y + z)


def _sides(tags: Ints, names: Mapping[int, str], contacts: Ints) -> Ints:
    """Place tissues by name, and the others, such as blood or a lesion, on the side that they touch more."""
    sides = np.zeros(len(tags), np.uint8)
    for layer, side in _LAYERS.items():
        sides[np.isin(tags, layer_tags(names, layer)) & (tags > 0)] = side
    unknown = (sides == AIR) & (tags > 0)
    inward = contacts[:, sides == INNER].sum(axis=1) > contacts[:, sides == OUTER].sum(axis=1)
    sides[unknown] = np.where(inward, INNER, OUTER)[unknown]
    return sides


@compiled()
def _count_contacts(tissues: Ints, count: int) -> Ints:
    contacts = np.zeros((count, count), np.int64)
    for i in range(1, tissues.shape[0]):
        for j in range(1, tissues.shape[1]):
            for k in range(1, tissues.shape[2]):
                here = tissues[i, j, k]
                for other in (tissues[i - 1, j, k], tissues[i, j - 1, k], tissues[i, j, k - 1]):
                    if other != here:
                        contacts[here, other] += 1
                        contacts[other, here] += 1
    return contacts


@compiled(inline="always")
def index_of(image: Image, point: Vector) -> Vector:
    """Return a point's fractional indices, moved into the rim of air if it lies beyond."""
    m, (x, y, z), shape = image.to_index, point, image.tissues.shape
    return (
        min(max(m[0] * x + m[1] * y + m[2] * z + m[3], 0.0), shape[0] - 1.000001),
        min(max(m[4] * x + m[5] * y + m[6] * z + m[7], 0.0), shape[1] - 1.000001),
        min(max(m[8] * x + m[9] * y + m[10] * z + m[11], 0.0), shape[2] - 1.000001),
    )


@inner()
def tissue_at(image: Image, point: Vector) -> int:
    """Return the tissue of the voxel that holds a point."""
    x, y, z = index_of(image, point)
    return image.tissues[np.uint32(x + 0.5), np.uint32(y + 0.5), np.uint32(z + 0.5)]


@inner()
def voxels_around(image: Image, point: Vector) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """Return the tissues of the eight voxels around a point, and their weights in linear interpolation."""
    x, y, z = index_of(image, point)
    i, j, k, t = np.uint32(x), np.uint32(y), np.uint32(z), image.tissues
    p, q, r = np.uint32(i + 1), np.uint32(j + 1), np.uint32(k + 1)
    x, y, z = x - i, y - j, z - k
    a, b, c, d, w = (1 - x) * (1 - y), (1 - x) * y, x * (1 - y), x * y, 1 - z
    return (
        (t[i, j, k], t[i, j, r], t[i, q, k], t[i, q, r], t[p, j, k], t[p, j, r], t[p, q, k], t[p, q, r]),
        (a * w, a * z, b * w, b * z, c * w, c * z, d * w, d * z),
    )


@inner()
def excess(image: Image, point: Vector, one: int, other: int) -> float:
    """Return the share of one tissue at a point, less that of another. It is 0 on their interface."""
    tissues, weights = voxels_around(image, point)
    total = 0.0
    for corner in range(8):
        total += weights[corner] * (int(tissues[corner] == one) - int(tissues[corner] == other))
    return total

"""Maps as NIfTI: on the sources' own grid, and on the standard grid of MNI space."""

from pathlib import Path

import nibabel
import numpy as np
from scipy.ndimage import convolve1d
from scipy.spatial import KDTree

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints, transformed
from eegmeg_fenicsx.inverse.peaks import spacing

_MILLIMETRES = np.diag([1e3, 1e3, 1e3, 1])
# The 2 mm grid of FSL's and SPM's templates, which runs from right to left.
_MNI_SHAPE = (91, 109, 91)
_MNI_AFFINE = np.array([[-0.002, 0, 0, 0.09], [0, 0.002, 0, -0.126], [0, 0, 0.002, -0.072], [0, 0, 0, 1]])
_MNI_WIDTH = 0.01  # metres, at half maximum; wide enough to close the gaps of the usual grids


def write_nifti(
    path: Path, values: Floats, grid: tuple[Ints, Floats], description: str, space: str = "aligned"
) -> None:
    """Write the largest value for each voxel of `grid`, whose affine is in metres. `space` is NIfTI's."""
    indices, affine = grid
    volume = np.zeros(indices.max(axis=0) + 1, np.float32)
    np.maximum.at(volume, tuple(indices.T), values)
    _write(path, volume, affine, description, space)


def voxels_around(positions: Floats, cortical: Bools, gap: float) -> tuple[tuple[Ints, Floats], Ints]:
    """Return a grid over a cortex whose points are `gap` apart, and the location that fills each voxel.

    The locations that are not `cortical` lie further apart, and reach further.
    """
    reach, edge = gap * np.where(cortical, 0.8, 1.3), 0.75 * gap
    affine = np.diag([edge, edge, edge, 1])
    affine[:3, 3] = positions.min(axis=0) - reach.max()
    shape = ((positions.max(axis=0) + reach.max() - affine[:3, 3]) // edge + 1).astype(int)
    indices = np.indices(tuple(shape)).reshape(3, -1).T
    distances, nearest = KDTree(positions).query(
        affine[:3, 3] + edge * indices, distance_upper_bound=reach.max()
    )
    filled = distances <= np.append(reach, 0)[nearest]
    # Two banks can be closer than a voxel, so each location also gets the voxel that it lies in.
    own = np.rint((positions - affine[:3, 3]) / edge).astype(int)
    return (np.vstack([indices[filled], own]), affine), np.r_[nearest[filled], : len(positions)]


def write_mni_nifti(path: Path, values: Floats, mni: Floats, description: str, most: float = np.inf) -> None:
    """Write, for each voxel of the standard grid, the sum of the values at the MNI positions around it.

    The weight is a Gaussian of height 1. Currents and probabilities add up over locations, so the
    map does not depend on their spacing, and people can be compared voxel by voxel.
    """
    volume = _spread(values, mni)
    volume[volume < 1e-4 * volume.max()] = 0  # the faint rest would take most of the file and its time
    _write(path, np.minimum(volume, most), _MNI_AFFINE, description, "mni")


def write_mni_mean(path: Path, values: Floats, mni: Floats, description: str) -> None:
    """Write the mean of the values around each voxel, for what does not add up, such as a statistic."""
    weights = _spread(np.ones(len(mni)), mni)
    covered = weights > 0.5 ** ((2 * spacing(KDTree(mni)) / _MNI_WIDTH) ** 2)  # by one location, a step away
    volume = np.divide(_spread(values, mni), weights, out=np.zeros_like(weights), where=covered)
    _write(path, volume, _MNI_AFFINE, description, "mni")


def _spread(values: Floats, mni: Floats) -> np.ndarray:
    indices = np.rint(transformed(np.linalg.inv(_MNI_AFFINE), mni)).astype(np.int64)
    inside = ((indices >= 0) & (indices < _MNI_SHAPE)).all(axis=1)
    volume = np.zeros(_MNI_SHAPE, np.float32)
    np.add.at(volume, tuple(indices[inside].T), values[inside])
    width = round(_MNI_WIDTH / _MNI_AFFINE[1, 1])
    kernel = 0.5 ** ((2 * np.arange(-2 * width, 2 * width + 1) / width) ** 2)
    for axis in range(3):
        volume = convolve1d(volume, kernel, axis, mode="constant")
    return volume


def _write(path: Path, volume: np.ndarray, affine: Floats, description: str, space: str) -> None:
    image = nibabel.Nifti1Image(volume, _MILLIMETRES @ affine)
    image.set_sform(image.affine, space)
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = description
    image.to_filename(path)

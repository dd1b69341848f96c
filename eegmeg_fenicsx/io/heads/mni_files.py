"""FreeSurfer's and SimNIBS's transforms from a person's scanner RAS to MNI152."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt, map_coordinates

from eegmeg_fenicsx.anatomy.mri import BRAIN_CENTRE, BRAIN_RADII, MNI305_TO_MNI152, in_metres
from eegmeg_fenicsx.anatomy.warp import Warp
from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.io.reading import reading, suffix
from eegmeg_fenicsx.io.text import read_text

_ROUGH_STRIDE, _FINE_STRIDE = 4, 2  # mm between the voxels of a warp that are read
_SCALES = (0.5, 3.0)  # from a very large head to a newborn's


def read_to_mni(path: Path) -> Floats:
    """Read talairach.xfm, MNI2conform_12DOF.txt or Conform2MNI_nonl.nii.gz as an affine in metres."""
    with reading(path, "a transform to MNI", "Make it again.") as path:
        if suffix(path) == ".xfm":
            matrix = MNI305_TO_MNI152 @ in_metres(_talairach(path))
        elif suffix(path) == ".nii":
            matrix = _fitted_to_warp(path)
        else:
            matrix = in_metres(np.linalg.inv(np.array(read_text(path).split(), float).reshape(4, 4)))
        scales = np.linalg.svd(matrix[:3, :3], compute_uv=False)
        if np.linalg.det(matrix) <= 0 or not _SCALES[0] < scales.min() <= scales.max() < _SCALES[1]:
            raise ValueError("it mirrors or flattens the head, so the registration has failed")
    return matrix


def _talairach(path: Path) -> Floats:
    found = re.search(r"Linear_Transform\s*=([^;]*)", read_text(path))
    if found is None or len(numbers := found[1].split()) != 12:
        raise ValueError("it has no Linear_Transform of twelve numbers")
    return np.vstack([np.array(numbers, float).reshape(3, 4), [0, 0, 0, 1]])


def read_warp(path: Path, to_mni: Floats) -> Warp:
    """Return what Conform2MNI_nonl.nii.gz adds to an affine transform from scanner RAS."""
    with reading(path, "a warp to MNI", "Make it again.") as path:
        targets, affine = _coordinates(path, _FINE_STRIDE)
        if not (reached := targets.any(axis=-1)).any():
            raise ValueError("it holds only zeros")
    shifts = targets - transformed(to_mni @ affine, np.moveaxis(np.indices(reached.shape, float), 0, -1))
    shifts = shifts[tuple(distance_transform_edt(~reached, return_distances=False, return_indices=True))]

    def move(points: Floats) -> Floats:
        indices = transformed(np.linalg.inv(to_mni @ affine), points).T
        axes = [map_coordinates(shifts[..., axis], indices, order=1, mode="nearest") for axis in range(3)]
        return points + np.column_stack(axes)

    return Warp.sampled(move)


def _fitted_to_warp(path: Path) -> Floats:
    """Fit an affine, over the brain, to a volume that holds each voxel's MNI coordinates."""
    targets, affine = _coordinates(path, _ROUGH_STRIDE)
    brain = (np.linalg.norm((targets - BRAIN_CENTRE) / BRAIN_RADII, axis=-1) < 1) & targets.any(axis=-1)
    own = transformed(affine, np.argwhere(brain).astype(np.float64))
    rows = np.linalg.lstsq(np.column_stack([own, np.ones(len(own))]), targets[brain])[0].T
    return np.vstack([rows, [0, 0, 0, 1]])


def _coordinates(path: Path, spacing: float) -> tuple[Floats, Floats]:
    """Return the MNI coordinates of some voxels, and their affine. Zeros mean that they are not known."""
    import nibabel

    image: Any = nibabel.load(path)
    if [size for size in image.shape[3:] if size > 1] != [3]:  # SimNIBS 3 puts a 1 before the 3
        raise ValueError("it does not hold three coordinates for each voxel")
    stride = max(1, round(spacing / max(image.header.get_zooms()[:3])))
    targets = np.asarray(image.dataobj).reshape(*image.shape[:3], 3)[::stride, ::stride, ::stride]
    affine = np.diag([1e-3, 1e-3, 1e-3, 1]) @ image.affine @ np.diag([stride, stride, stride, 1])
    return np.nan_to_num(targets.astype(np.float64)) / 1e3, affine

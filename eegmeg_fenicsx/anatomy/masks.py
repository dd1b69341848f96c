"""A part of the brain that sources are compared with, such as a lesion or a resection."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.ndimage import binary_erosion

from eegmeg_fenicsx.anatomy.frames import Frames
from eegmeg_fenicsx.core.arrays import Bools, Floats, transformed

STEP = 0.001  # metres, the side of the voxels that a mask is given in the sources' frame
_WARP_REACH = 0.015  # metres by which the way to MNI may differ from its matrix


@dataclass(frozen=True, eq=False)
class Mask:
    """Voxels that are inside, and the affine from their indices to metres in `frame`."""

    name: str
    voxels: Bools
    affine: Floats
    frame: str

    @property
    def volume(self) -> float:
        return float(self.voxels.sum() * abs(np.linalg.det(self.affine)))

    @cached_property
    def rim(self) -> Floats:
        """The centres of the voxels at its surface."""
        return transformed(self.affine, np.argwhere(self.voxels & ~binary_erosion(self.voxels)).astype(float))

    def holds(self, points: Floats) -> Bools:
        indices = np.rint(transformed(np.linalg.inv(self.affine), points)).astype(np.int64)
        inside = ((indices >= 0) & (indices < self.voxels.shape)).all(axis=-1)
        inside[inside] = self.voxels[tuple(indices[inside].T)]
        return inside

    def distance(self, point: Floats) -> float:
        """To the nearest voxel's surface, in metres, for a mask that `seen_from` has made. Zero inside."""
        if self.holds(point[None])[0]:
            return 0.0
        return float(np.linalg.norm(np.maximum(np.abs(self.rim - point) - STEP / 2, 0), axis=1).min())

    def seen_from(self, frames: Frames) -> Self | None:
        """Return it on an upright grid in `frames.own`, or None if no transform leads from there to here."""
        if (matrix := frames.matrix(self.frame)) is None:
            return None
        rim = transformed(np.linalg.inv(matrix), self.rim)
        affine = np.diag([STEP, STEP, STEP, 1])
        affine[:3, 3] = STEP * np.floor((rim.min(axis=0) - _WARP_REACH) / STEP)
        shape = np.ceil((np.ptp(rim, axis=0) + 2 * _WARP_REACH) / STEP).astype(int)
        plane = transformed(affine, np.indices((1, *shape[1:]), float).reshape(3, -1).T)
        planes = (plane + np.array([STEP * index, 0, 0]) for index in range(shape[0]))
        voxels = [self.holds(np.asarray(frames.convert(each, self.frame))) for each in planes]
        return type(self)(self.name, np.reshape(voxels, shape), affine, frames.own)

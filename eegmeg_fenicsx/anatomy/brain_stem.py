"""The brain stem of MNI152, which the standard atlas lacks."""

from dataclasses import replace

import numpy as np

from eegmeg_fenicsx.anatomy.area_names import plain_area
from eegmeg_fenicsx.anatomy.atlases import Atlas

# Ellipses that follow the template's axial slices from the medulla to the midbrain. In millimetres: the
# height, the centre's y, and half the width and the depth.
_SLICES = np.array(
    [
        [-72, -45, 8, 8],
        [-58, -40, 10, 9],
        [-46, -32, 13, 13],
        [-36, -27, 19, 15],
        [-26, -25, 17, 14],
        [-16, -24, 17, 13],
        [-6, -25, 13, 11],
    ]
)


def with_brain_stem(atlas: Atlas) -> Atlas:
    """Add the brain stem to an atlas whose voxels follow the axes of MNI152."""
    x, y, z = (
        1e3 * (atlas.affine[axis, axis] * np.arange(count) + atlas.affine[axis, 3])
        for axis, count in enumerate(atlas.voxels.shape)
    )
    voxels, number = np.array(atlas.voxels), max(atlas.areas) + 1
    for index in np.flatnonzero((z >= _SLICES[0, 0]) & (z <= _SLICES[-1, 0])):
        centre, width, depth = (np.interp(z[index], _SLICES[:, 0], column) for column in _SLICES.T[1:])
        voxels[np.hypot(x[:, None] / width, (y - centre) / depth) <= 1, index] = number
    return replace(atlas, voxels=voxels, areas={**atlas.areas, number: plain_area("Brain-Stem")})

"""Grey and white matter in a T1."""

import numpy as np

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.head.t1.images import Image, centres, covering, largest_piece
from eegmeg_fenicsx.head.t1.registration import Registration
from eegmeg_fenicsx.head.t1.template import EDGE, template
from eegmeg_fenicsx.head.volumes.shells import GREY, WHITE
from eegmeg_fenicsx.head.volumes.voxelize import Grid

# From the surface of the warped template's brain.
_SURELY_INSIDE, _BEYOND, _FARTHEST = -0.004, 0.002, 0.010
_BRIDGE = 0.002  # what hangs on the brain by less than twice this is dura, a vessel or a nerve
_FAT = 1.3  # times white matter's brightness
# An ellipsoid in MNI152 around the deep nuclei, which are nearly as bright as white matter.
_NUCLEI, _NUCLEI_RADII = np.array([0, -0.010, 0.004]), np.array([0.034, 0.030, 0.018])
_NUCLEUS = 0.35  # the template's probability of grey matter, which is low in the thalamus
_QUIET = 0.035  # noise, as a share of white matter's brightness, that needs no smoothing


def brain_labels(t1: Image, registration: Registration) -> Ints:
    """Return WHITE, GREY or 0 for each voxel of an image in which white matter is about 1."""
    grid = t1.grid
    grey, white, from_brain, nuclei = _expected(grid, registration)
    values = _denoised(t1, white > 0.9)
    fluid_level, grey_level, white_level = _pure_levels(values, grey, white, from_brain)
    bright, inside = values > (grey_level + white_level) / 2, from_brain < _SURELY_INSIDE
    possible = (from_brain < _FARTHEST) & (inside | (values < _FAT * white_level))
    # Where the warp falls short, the cortex is known by the white matter beneath it.
    fibres = largest_piece(~grid.grown(~(bright & possible), _BRIDGE / 2))
    expected = (from_brain < _BEYOND) | grid.grown(grid.grown(fibres, _BRIDGE), _BRIDGE)
    # The outer voxels of the cortex are dim, and so is the gap to the dura: the core starts farther in.
    solid = possible & expected & (values > (fluid_level + 2 * grey_level) / 3)
    core = largest_piece(~grid.grown(~(solid | inside), _BRIDGE))
    reached = grid.grown(grid.grown(core | fibres, _BRIDGE), _BRIDGE / 2)
    matter = largest_piece(reached & possible & (values > (fluid_level + grey_level) / 2))
    is_white = bright & (nuclei < _NUCLEUS)
    return (matter * np.where(is_white, WHITE, GREY)).astype(np.uint8)


def _expected(grid: Grid, registration: Registration) -> list[np.ndarray]:
    """Return the template's grey matter, white matter, distance from the brain and nuclei, on the grid."""
    usual, coarse = template(), covering(grid, EDGE)
    mni = registration.in_mni(centres(coarse, np.ones(coarse.shape, bool)))
    maps = [each.at(mni, "nearest") for each in (usual.grey, usual.white, usual.from_brain)]
    maps.append(maps[0] * (np.linalg.norm((mni - _NUCLEI) / _NUCLEI_RADII, axis=1) < 1))
    return [Image(each.reshape(coarse.shape), coarse.affine).on(grid) for each in maps]


def _denoised(t1: Image, white: Bools) -> np.ndarray:
    steps = np.abs(np.diff(t1.values, axis=0))[white[1:]]
    noise = 1.05 * np.median(steps)  # the deviation of one voxel
    return t1.values if noise < _QUIET else t1.blurred(min(0.0004 * np.sqrt(noise / _QUIET), 0.0008)).values


def _pure_levels(values: np.ndarray, grey: Floats, white: Floats, from_brain: Floats) -> tuple[float, ...]:
    """Return the brightness of CSF, grey and white matter where a voxel holds nothing else."""
    fluid = values[(grey + white < 0.3) & (from_brain < 0)]
    return (
        float(np.quantile(fluid, 0.2)),
        float(np.median(values[grey > 0.8])),
        float(np.median(values[white > 0.9])),
    )

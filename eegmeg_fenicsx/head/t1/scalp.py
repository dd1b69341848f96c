"""The outline of the head in a T1, completed by the template where the face or the neck is missing."""

import numpy as np
import scipy

from eegmeg_fenicsx.core.arrays import Bools, Floats
from eegmeg_fenicsx.head.t1.images import Image, largest_piece, without_holes
from eegmeg_fenicsx.head.t1.template import EDGE, template
from eegmeg_fenicsx.head.volumes.voxelize import Grid

_SKIN = 0.25  # of white matter's brightness: half that of skin
_GAPS = 0.005  # the radius of the widest openings that are closed: the ears' canals and the nostrils
_SURELY_HEAD = -0.02  # from the template's scalp
_LACKING = 0.006  # the template adds only what is twice as thick as this
_FACE_TOP, _NECK_END = -0.01, -0.15  # heights in MNI152


def head_outline(t1: Image, to_mni: Floats) -> Bools:
    """Return the voxels of the head, in an image whose white matter is about 1."""
    small = t1.coarse(EDGE)
    grid = small.grid
    from_scalp = template().from_scalp.moved(np.linalg.inv(to_mni)).on(grid, outside=1)
    height = _heights(grid, to_mni)
    level = max(_SKIN, 2.5 * _air_level(small.values[(from_scalp > -_SURELY_HEAD / 2) & (height > 0)]))
    # The skull is dark, and must not let the air in where the scalp is thin or cut.
    skull = template().from_brain.moved(np.linalg.inv(to_mni)).on(grid, outside=1) < _GAPS
    seen = largest_piece(_opened((small.values > level) | skull, grid, EDGE))
    own = _closed(seen, grid)
    usual = (from_scalp < 0) & (height < _FACE_TOP)
    supplied = _thick_parts(usual & ~own & (small.values < level / 10), grid)
    whole = _closed(own | supplied | (from_scalp < _SURELY_HEAD), grid) & (height > _NECK_END)
    # The coarse outline says where the skin is, and the fine voxels say where exactly.
    sure = scipy.ndimage.binary_erosion(whole) | (whole & ~grid.grown(seen, EDGE))
    near = grid.grown(whole, EDGE) & (height > _NECK_END)
    evidence = Image(np.where(near, sure, -1), grid.affine).on(t1.grid, outside=-1)
    fine = Image(np.minimum(t1.values / (2 * level), 1) + evidence, t1.affine).blurred(EDGE / 2)
    return without_holes(largest_piece(fine.values > 0.5))


def _heights(grid: Grid, to_mni: Floats) -> Floats:
    row = (to_mni @ grid.affine)[2]
    return (
        sum(step * index for step, index in zip(row, np.indices(grid.shape, sparse=True), strict=False))
        + row[3]
    )


def _air_level(air: Floats) -> float:
    return float(np.median(air[air > 0])) if (air > 0).sum() > len(air) / 10 else 0.0


def _opened(mask: Bools, grid: Grid, radius: float) -> Bools:
    return grid.grown(~grid.grown(~mask, radius), radius)


def _closed(mask: Bools, grid: Grid) -> Bools:
    grown = without_holes(grid.grown(mask, _GAPS))
    return ~grid.grown(~grown, _GAPS)


def _thick_parts(mask: Bools, grid: Grid) -> Bools:
    core = ~grid.grown(~mask, _LACKING)
    return mask & grid.grown(grid.grown(core, _LACKING), _LACKING)

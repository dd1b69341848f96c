"""The points in MNI space at which people are compared. Nothing here communicates."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import polar
from scipy.spatial import KDTree

from eegmeg_fenicsx.anatomy.frames import MNI
from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.inverse.peaks import spacing
from eegmeg_fenicsx.io.atlas_file import standard_atlas
from eegmeg_fenicsx.lead_field import LeadField

STEP = 0.01  # metres; people's sources scatter by about as much
_CORNER, _SHAPE = np.array([-0.075, -0.105, -0.06]), (16, 19, 15)
_NEAR_AN_AREA = 0.003
_FIXED_NEIGHBOURS = 12  # locations of fixed orientation that together stand for one free dipole


@dataclass(frozen=True, eq=False)
class Grid:
    """The grey matter's points: their voxels, the affine from those to metres, and their MNI positions."""

    indices: Ints
    affine: Floats
    points: Floats

    def nearest(self, mni: Floats) -> int:
        return int(np.linalg.norm(self.points - mni, axis=1).argmin())


@cache
def common_grid() -> Grid:
    indices = np.indices(_SHAPE).reshape(3, -1).T
    indices = indices[standard_atlas().nearest(_CORNER + STEP * indices)[1] <= _NEAR_AN_AREA]
    affine = np.diag([STEP, STEP, STEP, 1])
    affine[:3, 3] = _CORNER
    return Grid(indices, affine, _CORNER + STEP * indices)


def gain_on_grid(lead: LeadField) -> Floats:
    """Return a whole lead field as (points, MNI's axes, channels). It is zero where it has no location."""
    if (mni := lead.frames.convert(lead.positions, MNI)) is None:
        raise ValueError(
            "the head has no MNI transform, which a group needs. Give a subject's folder or a T1."
        )
    gain, points = lead.local.T.reshape(len(mni), lead.components, -1), common_grid().points
    tree = KDTree(mni)
    distances, nearest = tree.query(points)
    if lead.components == 3:
        gain = gain[nearest]
    elif lead.components == 1 and lead.orientations is not None:
        around = tree.query(points, min(_FIXED_NEIGHBOURS, len(mni)))[1]
        gain = np.linalg.pinv(lead.orientations[around], rtol=0.1) @ gain[around, 0]
    else:
        raise ValueError("the lead field does not give its sources' directions, which a group needs.")
    linear = np.linalg.lstsq(lead.positions - lead.positions.mean(axis=0), mni - mni.mean(axis=0))[0].T
    return polar(linear)[0] @ gain * (distances <= max(STEP, spacing(tree)))[:, None, None]

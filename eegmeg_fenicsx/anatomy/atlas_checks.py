"""Hold what an atlas's names and header claim against where its areas lie."""

from functools import cache

import numpy as np

from eegmeg_fenicsx.anatomy.atlases import Atlas
from eegmeg_fenicsx.anatomy.mri import mni152_file
from eegmeg_fenicsx.core.arrays import Floats, Ints, transformed
from eegmeg_fenicsx.core.cautions import warn

_SPACING = 0.004  # between the voxels that are looked at
_OFF_THE_MIDLINE = 0.012
_MOST_MISNAMED = 0.2  # of the areas whose name says where they lie
_IN_ITS_LOBE = 0.05  # the least share of an area; atlases draw the lobes' borders differently
_ENOUGH_POINTS = 1000


def labelled_points(atlas: Atlas) -> tuple[Floats, Ints]:
    """Return the centres of some voxels of the areas, each standing for about 64 mm³, and their numbers."""
    strides = np.maximum(np.round(_SPACING / np.linalg.norm(atlas.affine[:3, :3], axis=0)), 1).astype(int)
    some = atlas.voxels[:: strides[0], :: strides[1], :: strides[2]]
    labelled = np.isin(some, list(atlas.areas))
    return transformed(atlas.affine, (strides * np.argwhere(labelled)).astype(np.float64)), some[labelled]


def require_sides(atlas: Atlas, midline: float | None) -> None:
    """Refuse an atlas whose left areas lie on the right. Without a midline, it must have both sides."""
    points, numbers = labelled_points(atlas)
    sides = {number: _side(atlas.areas[number].name) for number in np.unique(numbers).tolist()}
    named = np.array([side for side in sides.values() if side])
    places = np.array([points[numbers == number, 0].mean() for number, side in sides.items() if side])
    if midline is None:
        if len(set(named)) < 2:
            return
        midline = (places[named < 0].mean() + places[named > 0].mean()) / 2
    clear = np.abs(places - midline) > _OFF_THE_MIDLINE
    wrong = int(np.count_nonzero(clear & (np.sign(places - midline) != named)))
    if wrong > _MOST_MISNAMED * clear.sum():
        raise ValueError(
            f"{wrong} of the {len(named)} areas that are named left or right lie on the other side. Either "
            "the image is mirrored, or the table's numbers are not its own. Mend its header or its table."
        )
    if wrong:
        warn(f"{wrong} of the areas of {atlas.name} that are named left or right lie on the other side.")


def _side(name: str) -> int:
    return name.startswith("right ") - name.startswith("left ")


def warn_of_wrong_lobes(atlas: Atlas, mni: Floats, numbers: Ints, standard: Atlas) -> None:
    """Warn if areas with known names, whose points are `mni`, miss their lobes in the standard atlas."""
    lobes = {area.lobe for area in standard.areas.values()}
    named = [number for number in np.unique(numbers).tolist() if atlas.areas[number].lobe in lobes]
    astray = []
    for number in named:
        lobe = [each for each, area in standard.areas.items() if area.lobe == atlas.areas[number].lobe]
        points = mni[numbers == number]
        # A point outside the brain takes long to look up, and an area may hold very many.
        theirs = standard.nearest(points[:: 1 + len(points) // _ENOUGH_POINTS])[0]
        if np.isin(theirs, lobe).mean() < _IN_ITS_LOBE:
            astray.append(atlas.areas[number])
    if len(astray) > _MOST_MISNAMED * len(named):
        warn(
            f"{len(astray)} areas of {atlas.name} do not lie where their names say: its {astray[0].name} is "
            f"outside the {astray[0].lobe}. Check that the table of names is this atlas's."
        )


def fit_to_brain(mni: Floats) -> float:
    """Return the mean of two shares of the points: that in MNI152's brain, and that in its grey matter."""
    values, to_voxels = _brain_and_grey()
    indices = np.rint(transformed(to_voxels, mni)).astype(int).clip(0, np.subtract(values.shape, 1))
    return float(values[tuple(indices.T)].mean())


@cache
def _brain_and_grey() -> tuple[Floats, Floats]:
    import nibabel

    t1, grey = (nibabel.Nifti1Image.from_filename(mni152_file(part)) for part in ("t1", "gm"))
    values = ((np.asarray(t1.dataobj)[::2, ::2, ::2] > 0) + np.asarray(grey.dataobj)[::2, ::2, ::2] / 255) / 2
    return values, np.linalg.inv(np.diag([1e-3, 1e-3, 1e-3, 1]) @ t1.affine @ np.diag([2, 2, 2, 1]))

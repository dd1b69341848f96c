"""Whether a volume holds a whole head, with no part cut off and no layer left out. Its tags are SimNIBS's."""

from itertools import product

import numpy as np
import scipy

from eegmeg_fenicsx.core.arrays import Floats, Ints, transformed
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.head import tissues
from eegmeg_fenicsx.head.geometry import LabelVolume
from eegmeg_fenicsx.head.meshing.surface_checks import place
from eegmeg_fenicsx.head.volumes.shells import GREY, WHITE

# The spinal cord and the brain stem are cut in every head, over 4 cm² at most.
_LARGEST_CUT = 10e-4
# Of the surface of the brain and its fluid. A cut through the whole brain lays bare less.
_MOST_FACING_AIR = 0.3
_BRAIN_SIZES = (0.2e-3, 3.5e-3)  # m³: from below a newborn's to well above any adult's
# Under a third of real white matter lies deeper than a fold, and most of a phantom's does.
_FOLD, _MOST_DEEP = 0.005, 0.4


def require_whole_head(volume: LabelVolume, contacts: Floats) -> None:
    """Refuse a cut brain, or air in place of a layer. Warn of a missing layer, a bare skull or an odd size.

    `contacts` counts the faces of voxels that each two tags share.
    """
    scalp, skull, csf, grey, white = (tissues.layer_tags(volume.names, layer) for layer in tissues.LAYERS)
    if not (brain := grey + white):
        return
    if scalp or skull:
        _require_no_gap(contacts, brain + csf)
    views = _views(volume, covered=bool(scalp or skull))
    area, middle = _largest_patch(views, brain)
    # A brain in one tissue includes the fluid around the cord.
    if area > _LARGEST_CUT * (1 if csf else 2):
        raise ValueError(
            f"the head is cut through the brain: {1e4 * area:.0f} cm² of it lie open near {middle}. "
            "Segment an MRI that covers the whole head, or use mni152."
        )
    sample = 2.0 * np.argwhere(np.isin(volume.labels[::2, ::2, ::2], brain))
    if scalp and len(sample):
        # Lower down, every head is cut somewhere.
        area, middle = _largest_patch(views, skull + csf, transformed(volume.affine, sample.mean(axis=0))[2])
        if area > _LARGEST_CUT:
            warn(
                f"The scalp is missing over {1e4 * area:.0f} cm² near {middle}, as when an MRI's edge cuts "
                "the head. The potentials of electrodes there would be wrong."
            )
    lacking = [name for name, tags in (("skull", skull), ("scalp", scalp)) if not tags]
    # A tissue under a name of the user's own, such as "diploe", may be what seems to lack.
    if lacking and volume.names.keys() <= tissues.SIMNIBS_NAMES.keys():
        warn(f"The head has no {' and no '.join(lacking)}. That serves MEG, but its EEG would be wrong.")
    size = 8 * len(sample) * volume.voxel_volume
    if grey and white and not _BRAIN_SIZES[0] < size < _BRAIN_SIZES[1]:
        warn(
            f"The brain has {1e6 * size:,.0f} mL, where an adult's has about 1,200. If it is a person's, "
            "check the size of the voxels in the file's header."
        )


def _require_no_gap(contacts: Floats, inner: list[int]) -> None:
    faces = contacts[inner].sum(axis=0)
    faces[inner] = 0
    if (share := faces[0] / max(faces.sum(), 1)) > _MOST_FACING_AIR:
        raise ValueError(
            f"{share:.0%} of the surface of the brain and its fluid borders on air, so a layer around it is "
            "missing. Give the CSF and the skull too, and call neither air in --labels."
        )


def _views(volume: LabelVolume, covered: bool) -> list[tuple[Ints, Floats, float]]:
    """Look at the head from the volume's six sides: return the tags that are seen, their places, and an area.

    The area is that of a voxel's face. Unless the brain is `covered`, only the sides themselves count.
    """
    views = []
    for axis, direction in product(range(3), (1, -1)):
        labels = np.moveaxis(volume.labels, axis, 0)[::direction]
        depth = (labels != 0).argmax(axis=0) if covered else np.zeros(labels.shape[1:], int)
        seen = np.take_along_axis(labels, depth[None], 0)[0]
        along = depth if direction == 1 else len(labels) - 1 - depth
        indices = np.insert(np.argwhere(seen), axis, along[seen != 0], axis=1).astype(np.float64)
        face = volume.voxel_volume / float(np.linalg.norm(volume.affine[:3, axis]))
        views.append((seen[seen != 0], transformed(volume.affine, indices), face))
    return views


def _largest_patch(
    views: list[tuple[Ints, Floats, float]], tags: list[int], lowest: float = -np.inf
) -> tuple[float, str]:
    """Return the largest area of these tissues that one view shows above a height, and name its middle."""
    patches = [(places[np.isin(seen, tags) & (places[:, 2] > lowest)], face) for seen, places, face in views]
    places, face = max(patches, key=lambda patch: len(patch[0]) * patch[1])
    return len(places) * face, place(np.median(places, axis=0)) if len(places) else ""


def has_folded_brain(volume: LabelVolume) -> bool:
    """Tell real grey and white matter from none, and from the smooth shells of a phantom."""
    edges = np.linalg.norm(volume.affine[:3, :3], axis=0)
    strides = np.maximum(np.round(_FOLD / edges), 1).astype(int)
    coarse = volume.labels[:: strides[0], :: strides[1], :: strides[2]]
    white = coarse == WHITE
    if not white.any() or not (coarse == GREY).any():
        return False
    return bool(scipy.ndimage.binary_erosion(white).sum() < _MOST_DEEP * white.sum())

"""Refuse an image that is no T1 of a whole head, and say what it is instead."""

import numpy as np
from scipy.spatial.transform import Rotation

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.head.t1 import affine
from eegmeg_fenicsx.head.t1.appearance import Appearance, appearance
from eegmeg_fenicsx.head.t1.images import Image, centres
from eegmeg_fenicsx.head.t1.template import template

_REMEDY = "Give a T1-weighted image of the whole head, or use --head mni152."
_STRIPPED = (
    "it shows no skull and scalp, so it is a skull-stripped brain, such as brain.mgz. Give the T1 from "
    "before that step."
)
_AIR_IN_A_CT = -500  # Hounsfield units
_WIDTHS = (0.07, 0.4)  # of a head across its narrowest side, and of an image across its own
_MOST_CUT = 0.015  # of the brain; the tip of the cerebellum is often missed
_DIRECTIONS = (("left", "right"), ("back", "front"), ("bottom", "top"))
_WORTH_A_FIT = 0.22  # the likeness at a first look
_BRIGHT_AIR = 0.4  # of the brightness in the middle of the image


def fit_of_a_t1(image: Image) -> Floats:
    """Return the affine transform to MNI152, or raise a ValueError. The voxels should be about 2 mm."""
    _require_an_mri(image)
    looks = appearance(image)
    fit = (
        None
        if looks.has_bright_fluid or looks.has_little_contrast
        else affine.best_fit(image, bare=looks.is_bare)
    )
    if fit is None or not fit.is_good:
        raise ValueError(_cause(image, looks))
    if not affine.has_scalp(image.moved(fit.to_mni)):
        raise ValueError(_STRIPPED)
    _require_whole_brain(image.moved(fit.to_mni))
    return fit.to_mni


def _require_an_mri(image: Image) -> None:
    values = image.values[::2, ::2, ::2]
    if values.min() == values.max():
        raise ValueError(f"all its voxels are equal. {_REMEDY}")
    above = values - values.min()
    body = above[above > above.mean()]
    # All soft tissues look alike in a CT, whatever was added to its units.
    alike = np.mean(np.abs(body / np.median(body) - 1) < 0.04) > 0.5 and body.max() > 1.5 * np.median(body)
    if alike or np.quantile(values, 0.1) < _AIR_IN_A_CT:
        raise ValueError(f"it is a CT, which does not tell grey from white matter. {_REMEDY}")
    extent = image.grid.edges * image.values.shape
    if not _WIDTHS[0] < extent.min() < _WIDTHS[1]:
        sides = " × ".join(f"{1e3 * side:.3g}" for side in extent)
        raise ValueError(
            f"it spans {sides} mm, so it is a slab or its header has the wrong voxel size. {_REMEDY}"
        )
    blocks = values[tuple(slice(count // 8 * 8) for count in values.shape)]
    eighths = blocks.reshape(8, blocks.shape[0] // 8, 8, blocks.shape[1] // 8, 8, -1).mean(axis=(1, 3, 5))
    if np.median(eighths[::7, ::7, ::7]) > _BRIGHT_AIR * eighths[3:5, 3:5, 3:5].mean() > 0:
        raise ValueError(
            "it has no dark air around a head. If it is an MP2RAGE, remove its noisy background, as by "
            f"multiplying it with the second inversion. {_REMEDY}"
        )


def _require_whole_brain(in_mni: Image) -> None:
    depth = template().from_brain
    points = centres(depth.grid, depth.values < 0)[::7]
    missing = in_mni.at(points) <= 0
    if missing.mean() > _MOST_CUT:
        side = _direction((points[missing].mean(axis=0) - points.mean(axis=0)) / points.std(axis=0))
        raise ValueError(
            f"it is cut through the brain, and lacks {missing.mean():.0%} of it at the {side}. {_REMEDY}"
        )


def _cause(image: Image, looks: Appearance) -> str:
    if looks.has_bright_fluid:
        return f"its CSF is brighter than its brain, so it is T2-weighted, not a T1. {_REMEDY}"
    if looks.has_little_contrast:
        return (
            f"its CSF is about as bright as its brain, so it is a proton-density image, not a T1. {_REMEDY}"
        )
    if looks.is_bare:
        return _STRIPPED
    if (turn := _turn_that_fits(image)) is not None:
        return (
            f"its header has the wrong orientation: the nose points to the {_direction(turn[1])}, and the "
            f"crown to the {_direction(turn[2])}. Convert it again from the scanner's files, since its left "
            "and right are in doubt too."
        )
    return (
        "no brain with a T1's contrast was found in it. It may be a FLAIR, a baby's T1, "
        f"or cut through the brain. {_REMEDY}"
    )


def _turn_that_fits(image: Image) -> Floats | None:
    """Return the right angles, as a 4 × 4 matrix, by which the image must be turned to fit."""
    turns = np.tile(np.eye(4), (24, 1, 1))
    turns[:, :3, :3] = Rotation.create_group("O").as_matrix().round()
    coarse = image.coarse(0.004)
    # Single right angles come first, as the likeliest. The identity has been tried.
    for turn in sorted(turns, key=lambda each: np.trace(each) != 2):
        if np.trace(turn) == 4 or affine.first_look(coarse.moved(turn)) < _WORTH_A_FIT:
            continue
        if affine.best_fit(image.moved(turn), bare=False, hopeless=affine.NO_HINT).is_good:
            return turn
    return None


def _direction(vector: Floats) -> str:
    axis = int(np.abs(vector[:3]).argmax())
    return _DIRECTIONS[axis][int(vector[axis] > 0)]

"""Put a brain of voxels inside the surfaces of a skull and a scalp."""

from collections.abc import Callable

import numpy as np
import scipy

from eegmeg_fenicsx.core.arrays import Bools, Ints
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.head.geometry import LabelVolume, Surface
from eegmeg_fenicsx.head.volumes.voxelize import Grid

WHITE, GREY, CSF, SKULL, SCALP = range(1, 6)
NAMES = {WHITE: "white", GREY: "grey", CSF: "csf", SKULL: "skull", SCALP: "scalp"}
USUAL_SKULL = 0.006
# Each layer is at least this thick. Two voxels of skull leave no corner at which scalp and CSF meet.
_LEAST_SKULL, _LEAST_SCALP = 0.002, 0.001
# The skull gives way to the brain by this much. Farther out, as down the spinal cord, the brain is cut off.
_BRAIN_REACH = 0.002
# Shares of a layer's volume that may lie outside the next: without a warning, and at all.
_USUAL_OVERLAP, _LARGEST_OVERLAP = 0.02, 0.1


def layered_head(
    grid: Grid,
    brain: Ints,
    inner_skull: Surface,
    outer_skull: Surface | None,
    scalp: Surface | None,
    note: Callable[[str], None] = log.info,
) -> LabelVolume:
    """Return five tissues, where each layer gives way to the one inside it.

    Args:
        grid: The voxels.
        brain: WHITE or GREY for the brain's voxels, and anything else for the others.
        inner_skull: All that it holds beside the brain is CSF.
        outer_skull: Without it, the skull has the usual thickness, or half the way to the scalp.
        scalp: Without it and the outer skull, the head ends at the inner skull.
        note: Is told where a layer gave way, and how much.
    """
    labels = np.zeros(grid.shape, np.uint8)
    cavity, matter = grid.inside(inner_skull), (brain == WHITE) | (brain == GREY)
    _require_inside(grid, matter, cavity, "the brain", inner_skull.name)
    matter &= grid.grown(cavity, _BRAIN_REACH)
    cavity = _widened(grid, cavity, matter, f"{inner_skull.name} was moved out to hold the brain", note)
    skin = None if scalp is None else grid.inside(scalp)
    bone: Bools | None
    if outer_skull is not None:
        bone = grid.inside(outer_skull)
        _require_inside(grid, cavity, bone, inner_skull.name, outer_skull.name)
    else:
        bone = None if skin is None else _usual_skull(grid, cavity, skin)
    if bone is not None:
        told = f"The skull was made {1e3 * _LEAST_SKULL:g} mm thick where it was thinner"
        bone = _widened(grid, bone, grid.grown(cavity, _LEAST_SKULL), told, note)
        if scalp is not None and skin is not None:
            _require_inside(grid, bone, skin, "the skull", scalp.name)
            told = f"{scalp.name} was moved out to cover the skull"
            labels[_widened(grid, skin, grid.grown(bone, _LEAST_SCALP), told, note)] = SCALP
        labels[bone] = SKULL
    labels[cavity] = CSF
    labels[matter] = brain[matter]
    return LabelVolume(labels, grid.affine, {tag: name for tag, name in NAMES.items() if tag in labels})


def _require_inside(grid: Grid, inner: Bools, outer: Bools, inner_name: str, outer_name: str) -> None:
    beyond = inner & ~outer
    share = np.count_nonzero(beyond) / (np.count_nonzero(inner) or 1)
    if share <= _USUAL_OVERLAP:
        return
    fault = f"{share:.0%} of {inner_name} lies outside {outer_name}, around {grid.middle(beyond)}."
    remedy = (
        "Check that they are from one MRI, or make the surfaces again, as by mne watershed_bem --preflood."
    )
    if share > _LARGEST_OVERLAP:
        raise ValueError(f"{fault} {remedy}")
    warn(f"{fault[0].upper()}{fault[1:]} {remedy}")


def _widened(grid: Grid, mask: Bools, needed: Bools, told: str, note: Callable[[str], None]) -> Bools:
    if (added := needed & ~mask).any():
        note(f"{told}: {grid.millilitres(added):.2g} mL, around {grid.middle(added)}.")
    return mask | needed


def _usual_skull(grid: Grid, cavity: Bools, skin: Bools) -> Bools:
    """Grow the cavity by the usual thickness, but no farther than half the way to the air."""
    used = [np.flatnonzero(cavity.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    rims = np.ceil(2 * USUAL_SKULL / grid.edges).astype(int)
    box = tuple(
        slice(max(each[0] - rim, 0), each[-1] + rim + 1) for each, rim in zip(used, rims, strict=True)
    )
    from_cavity = scipy.ndimage.distance_transform_edt(~cavity[box], grid.edges)
    from_air = scipy.ndimage.distance_transform_edt(skin[box], grid.edges)
    bone = np.zeros_like(cavity)
    bone[box] = from_cavity < np.minimum(1.001 * USUAL_SKULL, from_air - 1e-6)
    return bone

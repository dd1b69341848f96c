"""One head from many surfaces that need not be nested, such as each hemisphere's and each ventricle's."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from eegmeg_fenicsx.core.arrays import Bools, Ints
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.head import tissues
from eegmeg_fenicsx.head.geometry import LabelVolume, Surface
from eegmeg_fenicsx.head.meshing.surface_checks import closed
from eegmeg_fenicsx.head.volumes.voxelize import Grid

_MILLIMETRE = np.diag([1e-3, 1e-3, 1e-3, 1])
# Shares of a compartment that may lie outside the head, and of the brain outside the skull.
_MOST_OUTSIDE, _MOST_OUTSIDE_SKULL = 0.1, 0.05
_BOX_SLACK = 0.02
_COVER = 0.0018  # reaches the voxels that share only a corner
_SHELLS = {"brain", "csf", "bone", "scalp"}


def may_be_nested(surfaces: Sequence[Surface]) -> bool:
    """Tell whether each surface's box lies in the next, or nearly. Those of two hemispheres do not."""
    ends = [np.append(-surface.points.min(axis=0), surface.points.max(axis=0)) for surface in surfaces]
    return bool((np.diff(sorted(ends, key=np.sum), axis=0) > -_BOX_SLACK).all())


def are_compartments(surfaces: Sequence[Surface], names: Sequence[str | None]) -> bool:
    """Tell the parts of a detailed head, which may overlap, from the shells of a simple one, which may not.

    `names` are the tissues inside the surfaces, where they are known.
    """
    if len({surface.points.tobytes() for surface in surfaces}) < max(len(surfaces), 3):
        return False
    kinds = [tissues.kind(name) for name in names if name]
    if len(kinds) < len(names) and may_be_nested(surfaces):
        return False
    return len(surfaces) > len(_SHELLS) or not set(kinds) <= _SHELLS or kinds.count("brain") > 1


def compartment_volume(surfaces: Sequence[Surface], names: Sequence[str | None]) -> LabelVolume:
    """Fill closed surfaces with voxels of 1 mm. Where they overlap, the one with less volume wins.

    A surface without a tissue's name gives its own to a new tissue.
    """
    grid = Grid.around(np.vstack([surface.points for surface in surfaces]), _MILLIMETRE)
    own = [name or _short_name(surface) for surface, name in zip(surfaces, names, strict=True)]
    # A mask is kept as its voxels' places, since there may be dozens.
    voxels = [np.flatnonzero(grid.inside(closed(surface))).astype(np.uint32) for surface in surfaces]
    order = sorted(range(len(surfaces)), key=lambda index: (-len(voxels[index]), own[index]))
    tags, tag_names = tissues.standard_tags(dict(enumerate(own)))
    labels = np.zeros(grid.shape, np.min_scalar_type(max(tag_names)))
    outermost = max(order, key=lambda index: np.ptp(surfaces[index].points, axis=0).sum())
    head = _enclosed(grid, [voxels[outermost]])
    for index in order:
        beyond = voxels[index][~head.flat[voxels[index]]]
        if (share := len(beyond) / max(len(voxels[index]), 1)) > _MOST_OUTSIDE:
            raise ValueError(
                f"{share:.0%} of {surfaces[index].name} lies outside {surfaces[outermost].name}, around "
                f"{grid.middle(_mask(grid, [beyond]))}. Give surfaces of one head, in one frame."
            )
        labels.flat[voxels[index]] = tags[index]
    if bones := [voxels[index] for index in order if tags[index] in tissues.layer_tags(tag_names, "skull")]:
        _require_brain_in_skull(grid, labels, _enclosed(grid, bones), tag_names)
        if tissues.kind(own[outermost]) == "scalp":
            _cover(grid, labels, _mask(grid, bones), head, tags[outermost], surfaces[outermost].name)
    log.info("The surfaces are filled with voxels. Where they overlap, the smaller one wins.")
    for tissue in dict.fromkeys(own[index] for index in order):
        files = (Path(surfaces[index].name).name for index in order if own[index] == tissue)
        log.info(f"  {tissue}: {', '.join(files)}")
    return LabelVolume(labels, grid.affine, {tag: name for tag, name in tag_names.items() if tag in labels})


def _mask(grid: Grid, parts: Sequence[Ints]) -> Bools:
    mask = np.zeros(grid.shape, bool)
    for voxels in parts:
        mask.flat[voxels] = True
    return mask


def _enclosed(grid: Grid, parts: Sequence[Ints]) -> Bools:
    """Mark these voxels and what they surround along two axes or more, since a hollow skull has holes."""
    mask, votes = _mask(grid, parts), np.zeros(grid.shape, np.uint8)
    for axis in range(3):
        from_behind = np.flip(np.logical_or.accumulate(np.flip(mask, axis), axis), axis)
        votes += np.logical_or.accumulate(mask, axis) & from_behind
    return votes >= 2


def _require_brain_in_skull(grid: Grid, labels: Ints, skull: Bools, names: dict[int, str]) -> None:
    grey, white = (np.isin(labels, tissues.layer_tags(names, layer)) for layer in ("grey", "white"))
    brain = grey | white
    if (share := np.count_nonzero(brain & ~skull) / (np.count_nonzero(brain) or 1)) > _MOST_OUTSIDE_SKULL:
        raise ValueError(f"{share:.0%} of the brain lies outside the skull. Give all surfaces in one frame.")
    # White matter may leave the skull, as the spinal cord.
    if (beyond := grey & ~skull).any():
        warn(
            f"{grid.millilitres(beyond):.2g} mL of grey matter lie outside the skull, around "
            f"{grid.middle(beyond)}, and leave a hole in it. Look at the leaks with eegmeg check."
        )


def _cover(grid: Grid, labels: Ints, bone: Bools, head: Bools, scalp: int, name: str) -> None:
    """Lay a voxel of scalp over the bone, if that pokes out of the head."""
    if (bare := bone & ~head).any():
        added = grid.grown(bone, _COVER) & ~head
        labels[added & (labels == 0)] = scalp
        amount = f"{grid.millilitres(added):.2g} mL, around {grid.middle(bare)}"
        log.info(f"{name} was moved out to cover the skull: {amount}.")


def _short_name(surface: Surface) -> str:
    return re.sub(r"[^\w.]+", "_", Path(surface.name).stem)

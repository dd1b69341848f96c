"""The affine transform that lays a head or a bare brain on the template."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from eegmeg_fenicsx.anatomy.mri import in_metres
from eegmeg_fenicsx.core.arrays import Bools, Floats, transformed
from eegmeg_fenicsx.core.threads import in_threads
from eegmeg_fenicsx.head.t1.images import MM, Image, centres, correlation, itk, largest_piece, without_holes
from eegmeg_fenicsx.head.t1.template import EDGE, template

_MIDDLE = np.array([0, -0.02, 0.01])  # of the brain, in MNI152
_CHANGES = {
    "rigid": itk.Euler3DTransform,
    "similar": itk.Similarity3DTransform,
    "affine": partial(itk.AffineTransform, 3),
}
_FIRST_STEP, _LAST_STEP = 2.5, 0.03  # mm
_LEVER = 50.0  # mm; how far a change of 1 in the matrix moves a usual point
# Starts, as a pitch in degrees and the brain's size once the head fits. A single one often ends in a
# wrong minimum, and one that is too large catches on the scalp.
_STARTS = ((-15, 0.95), (10, 0.89), (32, 0.95))
_MORE_STARTS = ((-40, 0.95), (-10, 0.87), (10, 1.0), (25, 0.83), (52, 0.95))
_CROWN = 0.07  # the top of a head, which every image holds and no neck disturbs
# The voxels' edge, and how far beyond the brain they are compared.
_ROUGH, _FINE, _FINEST = (0.008, 0.022), (0.008, 0.012), (0.006, 0.004)
_DEEP = -0.008  # from the brain's surface, where only its own contrast counts
# Sound heads reach a likeness of 0.6 to 0.75, and one that faces backward 0.15.
_GOOD, _SURE = 0.3, 0.55
NO_HINT = 0.12  # a wrong minimum in a real head still gives more
_SCALP, _LEAST_SCALP = (0.008, 0.024), 0.1  # its distances from the brain, and how much of them it fills
_LEAST_SEEN = 0.4


class Fit(NamedTuple):
    """A transform, and the correlation that it gives the inside of the brain with the template's."""

    to_mni: Floats
    likeness: float

    @property
    def is_good(self) -> bool:
        return self.likeness > _GOOD


def best_fit(image: Image, *, bare: bool, hopeless: float = -1) -> Fit:
    """Fit from several starts, and from more if the best likeness is neither sure nor `hopeless`."""
    fits, smooth = list[Fit](), image.blurred(EDGE)
    coarse = image.coarse(_ROUGH[0] / 2).blurred(_ROUGH[0] / 4)
    placed = _placer(coarse, bare)

    def from_start(start: tuple[float, float]) -> Fit:
        pitch, size = start
        shrink = np.diag([size, size, size, 1])
        shrink[:3, 3] = (1 - size) * _MIDDLE
        head = _stepped(coarse, placed(pitch), bare, _ROUGH)
        return _judged(smooth, _stepped(coarse, head @ shrink, bare, _FINE))

    for starts in (_STARTS, _MORE_STARTS):
        fits += in_threads(from_start, starts)
        best = max(fits, key=lambda fit: fit.likeness)
        if best.likeness < hopeless:
            return best
        if best.likeness > _SURE:
            break
    finer = image.coarse(_FINEST[0] / 2).blurred(_FINEST[0] / 4)
    return _judged(smooth, _stepped(finer, np.linalg.inv(best.to_mni), bare, _FINEST))


def first_look(coarse: Image) -> float:
    """Return the likeness of a head, with voxels of about 4 mm, after one quick fit."""
    return _judged(coarse, _stepped(coarse, _placer(coarse, False)(10), False, _ROUGH)).likeness


def has_scalp(in_mni: Image) -> bool:
    depth = template().from_brain
    inside, around = (
        centres(depth.grid, (depth.values > near) & (depth.values < far))[::7]
        for near, far in ((-1, 0), _SCALP)
    )
    bright = in_mni.at(around[around[:, 2] > 0]) > np.median(in_mni.at(inside)) / 3
    return bool(bright.mean() > _LEAST_SCALP)


def _placer(image: Image, bare: bool) -> Callable[[float], Floats]:
    """Return what gives, for a pitch, a transform from MNI152 that matches the crowns or the bare brains."""
    own, size = _middle_and_size(image, bare)
    usual, usual_size = _template_middle_and_size(bare)
    scale = np.clip(size / usual_size, 0.5, 1.1)

    def placed(pitch: float) -> Floats:
        start = np.eye(4)
        start[:3, :3] = scale * Rotation.from_euler("x", pitch, degrees=True).as_matrix()
        # A head's crown moves little when it nods about its middle.
        start[:3, 3] = own + scale * (_MIDDLE - usual) - start[:3, :3] @ _MIDDLE
        return start

    return placed


def _stepped(image: Image, from_mni: Floats, bare: bool, *levels: tuple[float, float]) -> Floats:
    for level in levels:
        freedom = "similar" if level == _ROUGH else "affine"
        better = aligned(*_target(bare, *level), image, from_mni, freedom, steps=30)
        from_mni = from_mni if better is None else better
    return from_mni


def _judged(image: Image, from_mni: Floats) -> Fit:
    points, usual = _deep_brain()
    own = image.at(transformed(from_mni, points))
    seen = own > 0
    likeness = correlation(own[seen], usual[seen]) if seen.mean() > _LEAST_SEEN else 0.0
    return Fit(np.linalg.inv(from_mni), likeness)


@cache
def _deep_brain() -> tuple[Floats, Floats]:
    usual = template()
    points = centres(usual.head.grid, usual.from_brain.values < _DEEP)[::11]
    return points, usual.head.at(points)


@cache
def _template_middle_and_size(bare: bool) -> tuple[Floats, float]:
    edge, margin = _ROUGH
    return _middle_and_size(_target(bare, edge / 2, margin)[0].blurred(edge / 4), bare)


def aligned(
    fixed: Image, mask: Bools, moving: Image, start: Floats, freedom: str, steps: int
) -> Floats | None:
    """Improve a transform from `fixed` to `moving`. `freedom` is "rigid", "similar" or "affine"."""
    # The optimizer's steps mix turns and shifts, so lengths are counted in levers.
    shrink = np.diag([1 / _LEVER] * 3 + [1])
    fixed, moving = fixed.moved(shrink), moving.moved(shrink @ np.linalg.inv(start))
    change = _CHANGES[freedom]()
    change.SetCenter((MM * centres(fixed.grid, mask).mean(axis=0)).tolist())
    method = itk.ImageRegistrationMethod()
    method.SetMetricAsMattesMutualInformation(24)
    method.SetMetricFixedMask(itk.Cast(Image(mask, fixed.affine).to_itk(), itk.sitkUInt8))
    method.MetricUseFixedImageGradientFilterOff()
    method.MetricUseMovingImageGradientFilterOff()
    method.SetInterpolator(itk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(
        _FIRST_STEP / _LEVER, _LAST_STEP / _LEVER, steps, 0.6, 1e-9
    )
    method.SetInitialTransform(change)
    try:
        method.Execute(fixed.to_itk(), moving.to_itk())
    except RuntimeError:  # the images have drifted apart, or one is blank
        return None
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = np.reshape(change.GetMatrix(), (3, 3)), change.TransformPoint((0, 0, 0))
    return start @ np.linalg.inv(shrink) @ in_metres(matrix) @ shrink


@cache
def _target(bare: bool, edge: float, margin: float) -> tuple[Image, Bools]:
    usual = template()
    image = (usual.bare_brain if bare else usual.head).coarse(edge)
    return image, usual.from_brain.coarse(edge).values < margin


def filled(image: Image) -> Bools:
    """Tell the head from the air, roughly."""
    values = image.values - image.values.min()
    body = values[values > values.mean()]
    return without_holes(largest_piece(values > 0.25 * np.median(body))) if len(body) else values > 0


def _middle_and_size(image: Image, bare: bool) -> tuple[Floats, float]:
    points = centres(image.grid, filled(image))
    if not len(points):
        return np.zeros(3), 0.0
    if bare:
        return points.mean(axis=0), float(points.std(axis=0).mean())
    top = np.quantile(points[:, 2], 0.999)
    crown = points[points[:, 2] > top - _CROWN]
    return np.append(crown[:, :2].mean(axis=0), top), float(crown[:, :2].std(axis=0).mean())

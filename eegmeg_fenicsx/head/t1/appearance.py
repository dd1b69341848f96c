"""What kind of image this is, judged along rays into the head. It needs no registration."""

from typing import NamedTuple

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.head.t1.affine import filled
from eegmeg_fenicsx.head.t1.images import Image, centres

_STEP = 0.001
_REACH, _DEPTH = 200, 55  # steps from the middle of the head, and from its surface
_LAYERS = 24  # steps that hold the scalp and the skull
# T1s have a dip under 0.5, a dark tail over 2 and a contrast over 0.5.
_NO_DIP, _BRIGHT_TAIL, _FLAT = 0.75, 0.5, 0.33


class Appearance(NamedTuple):
    """Ratios of brightness, on the side of the head that shows the skull best.

    Attributes:
        dip: The darkest layer under the surface, over the dimmer of its two sides.
        contrast: From the brain's darkest to its brightest voxels, over its median.
        dark_tail: How far the brain's darkest voxels lie from its median, over how far its brightest do.
    """

    dip: float
    contrast: float
    dark_tail: float

    @property
    def has_bright_fluid(self) -> bool:
        return self.dark_tail < _BRIGHT_TAIL

    @property
    def has_little_contrast(self) -> bool:
        return self.contrast < _FLAT

    @property
    def is_bare(self) -> bool:
        return self.dip > _NO_DIP


def appearance(image: Image) -> Appearance:
    """Look from above and from the five other sides, since the header may be wrong."""
    coarse = image.coarse(0.004)
    body = Image(filled(coarse), coarse.affine)
    middle = centres(body.grid, body.values).mean(axis=0) if body.values.any() else np.zeros(3)
    fan = np.column_stack([np.ones(169), *(np.indices((13, 13)).reshape(2, -1) - 6) / 9])
    fan /= np.linalg.norm(fan, axis=1, keepdims=True)
    sides = [sign * np.roll(fan, axis, axis=1) for axis in range(3) for sign in (1, -1)]
    seen = [_seen_along(image, body, middle, side) for side in sides]
    # Rays that meet the skull's base or the face make any image look rich in contrast.
    return min(seen, key=lambda each: each.dip)._replace(contrast=min(each.contrast for each in seen))


def _seen_along(image: Image, body: Image, middle: Floats, directions: Floats) -> Appearance:
    rays = middle + _STEP * np.arange(_REACH, -_DEPTH, -1)[:, None] * directions[:, None]
    values = image.at(rays) - image.values.min()
    near = body.blurred(0.002).at(rays) > 0.1
    usual = np.median(values[near]) if near.any() else 0
    first = (near & (values > usual / 3)).argmax(axis=1).clip(max=_REACH)
    profiles = np.take_along_axis(values, first[:, None] + np.arange(_DEPTH), axis=1)
    layers, deep = np.median(profiles, axis=0), profiles[:, _LAYERS:]
    if not (brain := np.median(deep)) > 0:
        return Appearance(np.inf, np.inf, 1)
    sides = np.minimum(np.maximum.accumulate(layers), np.maximum.accumulate(layers[::-1])[::-1])
    dark, bright = np.quantile(deep, [0.02, 0.98])
    return Appearance(
        dip=float((layers / sides.clip(1e-6 * brain))[2:_LAYERS].min()),
        contrast=float((bright - dark) / brain),
        dark_tail=float((brain - dark) / max(bright - brain, 1e-3 * brain)),
    )

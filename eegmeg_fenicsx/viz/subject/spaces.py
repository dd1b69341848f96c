"""The frame to draw in. Every picture has x to the person's right, y to the front and z up."""

from typing import NamedTuple

import numpy as np

from eegmeg_fenicsx.anatomy.frames import HEAD, MNI, NOSE_FIRST, SCANNER_RAS, SURFACE_RAS, Frames
from eegmeg_fenicsx.anatomy.warp import Warp
from eegmeg_fenicsx.core.arrays import Floats

_UPRIGHT_FRAMES = (HEAD, SURFACE_RAS, SCANNER_RAS, MNI)
_NOSE_TO_FRONT = np.array([[0.0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


class Space(NamedTuple):
    """A frame's name and the transform to it. It has no name if left and right are only assumed."""

    name: str
    matrix: Floats
    warp: Warp | None = None  # pictures leave it out, so that the anatomy keeps its shape


def upright_space(frames: Frames) -> Space:
    """Keep the sources' own frame if its axes point the right way, and else find one whose axes do."""
    if frames.own in _UPRIGHT_FRAMES:
        return Space(frames.own, np.eye(4))
    for name in _UPRIGHT_FRAMES:
        if (matrix := frames.matrix(name)) is not None:
            return Space(name, matrix)
    if (matrix := frames.matrix(NOSE_FIRST)) is not None:
        return Space("upright head", _NOSE_TO_FRONT @ matrix)
    return Space("", np.eye(4))


def brain_space(frames: Frames) -> Space:
    """Prefer MNI152, whose slices readers know by their coordinates."""
    matrix = frames.matrix(MNI)
    return upright_space(frames) if matrix is None else Space(MNI, matrix, frames.warp)

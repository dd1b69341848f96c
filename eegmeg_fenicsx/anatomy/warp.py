"""The nonlinear part of a way to MNI152, which follows its affine part."""

import base64
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import NDArray

from eegmeg_fenicsx.core.arrays import Floats

# A grid in MNI152 that holds the brain. Stored warps depend on all four.
_CORNER, _STEP, _SHAPE = np.array([-0.084, -0.120, -0.084]), 0.004, (43, 53, 46)
_QUANTUM = 2e-4
_ROUNDS = 30


@dataclass(frozen=True, eq=False)
class Warp:
    """Shifts at the nodes of a grid in MNI152, as (3, x, y, z) multiples of 0.2 mm."""

    shifts: NDArray[np.int16]

    @classmethod
    def sampled(cls, move: Callable[[Floats], Floats]) -> Self:
        """Tabulate a function from points to points."""
        nodes = _CORNER + _STEP * np.indices(_SHAPE).reshape(3, -1).T
        return cls(np.rint((move(nodes) - nodes).T / _QUANTUM).astype(np.int16).reshape(3, *_SHAPE))

    def applied(self, points: Floats) -> Floats:
        """Move points. Beyond the grid, they move as its nearest place does."""
        indices = np.nan_to_num((points.reshape(-1, 3) - _CORNER) / _STEP).T
        shifts = [
            scipy.ndimage.map_coordinates(axis, indices, float, order=1, mode="nearest")
            for axis in self.shifts
        ]
        return points + _QUANTUM * np.column_stack(shifts).reshape(points.shape)

    def undone(self, points: Floats) -> Floats:
        """Return the points that the warp takes to these."""
        found = points
        for _ in range(_ROUNDS):  # half steps converge even where the warp stretches threefold
            found = found + (points - self.applied(found)) / 2
        return found

    def to_json(self) -> dict[str, Any]:
        steps = np.diff(self.shifts, prepend=np.int16(0)).astype("<i2")  # small numbers pack well
        return {"packed": base64.b64encode(zlib.compress(steps.tobytes())).decode()}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        return cls(_unpacked(stored["packed"]))


@lru_cache(maxsize=4)
def _unpacked(text: str) -> NDArray[np.int16]:
    try:
        steps = np.frombuffer(zlib.decompress(base64.b64decode(text)), "<i2").reshape(3, *_SHAPE)
    except (zlib.error, ValueError):
        raise ValueError("its warp to MNI is damaged") from None
    return steps.cumsum(axis=-1, dtype=np.int16)

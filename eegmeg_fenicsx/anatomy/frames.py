"""Which frame coordinates are in, and the transforms that are known from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from eegmeg_fenicsx.anatomy.warp import Warp
from eegmeg_fenicsx.core.arrays import Floats, transformed

SURFACE_RAS = "surface RAS"  # FreeSurfer's surfaces, and MNE's "MRI" frame
SCANNER_RAS = "scanner RAS"  # the world of an MRI's affine
MNI = "MNI152"
MNI305 = "MNI305"  # the older MNI frame, which is fsaverage's surface RAS
HEAD = "head"  # MNE's: x through the ears to the right, y through the nasion
NOSE_FIRST = "nose first"  # CTF's and Brainstorm's: x through the nasion, y to the left
MESH = "mesh"  # the head model's own coordinates, whichever other name they have
UNSCALED = "unscaled template"  # a template's mesh before it was scaled to a person
UNKNOWN = "unknown"


@dataclass(frozen=True, eq=False)
class Frames:
    """A frame, and the affine transforms from it that are known. A missing one is never the identity.

    Attributes:
        own: The frame that the coordinates are in.
        known: 4 × 4 matrices in metres from `own` to other frames, by name.
        warp: What follows the matrix to MNI152. `convert` applies it, and `matrix` leaves it out.
    """

    own: str = UNKNOWN
    known: Mapping[str, Floats] = field(default_factory=dict)
    warp: Warp | None = None

    def matrix(self, target: str) -> Floats | None:
        """Return the transform to `target`, or None if it is not known."""
        if target == self.own != UNKNOWN:
            return np.eye(4)
        return self.known.get(target)

    def convert(self, points: Floats, target: str) -> Floats | None:
        """Return points of this frame in `target`, or None if the transform is not known."""
        if (matrix := self.matrix(target)) is None:
            return None
        moved = transformed(matrix, points)
        return self.warp.applied(moved) if target == MNI and self.warp is not None else moved

    def from_mni(self, points: Floats) -> Floats | None:
        """Return points of MNI152 in this frame, or None if the transform is not known."""
        if (matrix := self.matrix(MNI)) is None:
            return None
        return transformed(np.linalg.inv(matrix), points if self.warp is None else self.warp.undone(points))

    def with_mni(self, matrix: Floats, warp: Warp | None) -> Self:
        return replace(self.linked(MNI, matrix), warp=warp)

    def linked(self, target: str, matrix: Floats) -> Self:
        """Return these frames with one more transform from `own`."""
        return type(self)(self.own, {**self.known, target: matrix}, None if target == MNI else self.warp)

    def moved(self, matrix: Floats, name: str) -> Self:
        """Return the frames of the coordinates after `matrix`, which takes them to the frame `name`."""
        back = np.linalg.inv(matrix)
        known = {**self.known} if self.own == UNKNOWN else {self.own: np.eye(4), **self.known}
        known = {target: to @ back for target, to in known.items() if target != name}
        return type(self)(name, known, self.warp if MNI in known else None)

    def to_json(self) -> dict[str, Any]:
        plain = {"own": self.own, "known": {name: matrix.tolist() for name, matrix in self.known.items()}}
        return plain if self.warp is None else plain | {"warp": self.warp.to_json()}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any] | None) -> Self:
        """Undo `to_json`. Nothing stored means an unknown frame."""
        if not stored:
            return cls()
        known = {name: np.array(rows, float) for name, rows in stored["known"].items()}
        return cls(stored["own"], known, Warp.from_json(stored["warp"]) if "warp" in stored else None)

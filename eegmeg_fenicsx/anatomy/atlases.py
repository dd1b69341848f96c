"""Names for points, and for clouds of points, from a volume of numbered areas."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from eegmeg_fenicsx.anatomy.area_names import Area
from eegmeg_fenicsx.anatomy.frames import MNI, Frames
from eegmeg_fenicsx.core.arrays import Floats, Ints, transformed

# Metres. An atlas labels grey matter only, and a standard one fits a person only roughly.
REACH = 0.01
_RAREST = 0.01  # the least probability for which an area is listed
_STEPS_AT_ONCE = 128


@dataclass(frozen=True, eq=False)
class Atlas:
    """Numbered areas.

    Attributes:
        name: For readers.
        voxels: Each voxel's number. One that is not among `areas` is no area.
        affine: From voxel indices to metres.
        frame: The frame of those metres.
        areas: By number.
        credit: Who made it, for a paper's methods.
        warped: The frames of the points, if they reach the atlas through a warp that `affine` leaves out.
    """

    name: str
    voxels: Ints
    affine: Floats
    frame: str
    areas: Mapping[int, Area]
    credit: str = ""
    warped: Frames | None = None

    def seen_from(self, frames: Frames) -> Self | None:
        """Return the atlas for points in `frames.own`, or None if no transform leads from there to here."""
        matrix = frames.matrix(self.frame)
        if matrix is None:
            return None
        warped = frames if self.frame == MNI and frames.warp is not None else self.warped
        return replace(self, affine=np.linalg.inv(matrix) @ self.affine, frame=frames.own, warped=warped)

    def nearest(self, points: Floats) -> tuple[Ints, Floats]:
        """Return the number of each point's area, or of the nearest within `REACH`, and the distance to it.

        They are 0 and infinite where there is none. Distances are between the voxels' centres.
        """
        if self.warped is not None:
            mni = np.asarray(self.warped.convert(points, MNI))
            points = transformed(np.linalg.inv(self.warped.known[MNI]), mni)
        starts = np.rint(transformed(np.linalg.inv(self.affine), points)).astype(np.int64)
        numbers = self._numbers_at(starts)
        distances = np.where(numbers > 0, 0.0, np.inf)
        steps, lengths = self._steps_outward()
        for first in range(0, len(steps), _STEPS_AT_ONCE):
            if not len(outside := np.flatnonzero(numbers == 0)):
                break
            around = self._numbers_at(starts[outside, None] + steps[first : first + _STEPS_AT_ONCE])
            nearest = (around > 0).argmax(axis=1)
            numbers[outside] = around[np.arange(len(outside)), nearest]
            distances[outside] = np.where(numbers[outside] > 0, lengths[first + nearest], np.inf)
        return numbers, distances

    def probabilities(self, points: Floats, weights: Floats) -> dict[str, float]:
        """Add up the points' probabilities by area, largest first. Areas below 1% are left out."""
        numbers, shares = self.nearest(points)[0], dict[str, float]()
        for number in np.unique(numbers[numbers > 0]):
            name = self.areas[number].name
            shares[name] = shares.get(name, 0.0) + float(weights[numbers == number].sum())
        return {
            name: shares[name]
            for name in sorted(shares, key=shares.__getitem__)[::-1]
            if shares[name] >= _RAREST
        }

    def _numbers_at(self, indices: Ints) -> Ints:
        inside = ((indices >= 0) & (indices < self.voxels.shape)).all(axis=-1)
        numbers = np.zeros(inside.shape, np.int64)
        numbers[inside] = self.voxels[tuple(indices[inside].T)]
        return np.where(np.isin(numbers, list(self.areas)), numbers, 0)

    def _steps_outward(self) -> tuple[Ints, Floats]:
        """Return the steps between voxels that stay within reach, shortest first, and their lengths."""
        axes = self.affine[:3, :3]
        most = np.ceil(REACH * np.linalg.norm(np.linalg.inv(axes), axis=1)).astype(np.int64)
        steps = np.indices((2 * most + 1).tolist()).reshape(3, -1).T - most
        # Rounded, so that equal steps keep their order on every processor.
        lengths = np.linalg.norm(steps @ axes.T, axis=1).round(9)
        order = np.argsort(lengths, kind="stable")[: np.count_nonzero(lengths <= REACH)]
        return steps[order], lengths[order]


@dataclass(frozen=True, eq=False)
class Place:
    """What can be published of a position. Whatever is not known is None.

    Attributes:
        mni: (3,) in MNI152, in metres.
        label: The area at the position, or the nearest within 10 mm.
        lobe: The larger part of the brain that holds that area.
        label_distance: From the position to that area, in metres; zero inside it.
    """

    mni: Floats | None = None
    label: str | None = None
    lobe: str | None = None
    label_distance: float | None = None


def place_of(position: Floats, frames: Frames, atlas: Atlas | None) -> Place:
    """Name a position, by an atlas that is seen from its `frames`."""
    mni = frames.convert(position, MNI)
    if atlas is None:
        return Place(mni)
    (number,), (distance,) = atlas.nearest(position[None])
    return Place(mni, *atlas.areas[number], label_distance=float(distance)) if number else Place(mni)

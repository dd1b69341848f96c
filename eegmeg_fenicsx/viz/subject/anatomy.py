"""What the sources are shown against: surfaces, an MRI, and the true sources of a simulation."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull

from eegmeg_fenicsx.anatomy.frames import MNI
from eegmeg_fenicsx.anatomy.masks import Mask
from eegmeg_fenicsx.core import arrays
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.viz.subject.mri import Mri
from eegmeg_fenicsx.viz.subject.spaces import Space

_MOST_TRIANGLES = 16_000
_SKULL_AND_SCALP = 0.022
_HULL_MARGIN = 0.002
_HULL_VERTICES = 1500
_SHARPNESS = 40  # of the hull's edges; less would swell the brain towards the scalp
_MNI_BOX = np.array([[-0.100, -0.118, -0.090], [0.100, 0.082, 0.110]])


@dataclass(frozen=True, eq=False)
class Anatomy:
    """All in metres, in one frame. Without `tissue`, the hull of `locations` stands in."""

    scalp: Surface | None
    tissue: Surface | None
    locations: Floats
    truth: Floats
    mri: Mri | None = None
    frame: str = ""
    mask: Mask | None = None

    def seen_in(self, space: Space) -> Self:
        matrix = space.matrix
        return replace(
            self,
            frame=space.name,
            mask=self.mask and replace(self.mask, affine=matrix @ self.mask.affine),
            scalp=self.scalp and _moved(self.scalp, matrix),
            tissue=self.tissue and _moved(self.tissue, matrix),
            locations=arrays.transformed(matrix, self.locations),
            truth=arrays.transformed(matrix, self.truth),
            mri=self.mri and replace(self.mri, to_voxels=self.mri.to_voxels @ np.linalg.inv(matrix)),
        )

    @property
    def frame_words(self) -> str:
        """What follows "in", where a picture names the frame of its coordinates."""
        return MNI if self.frame == MNI else f"the {self.frame} frame" if self.frame else "the sources' frame"

    @cached_property
    def surfaces(self) -> dict[str, Surface]:
        """The "scalp" and the "brain", where known, coarse enough to draw quickly."""
        found = {"scalp": self.scalp, "brain": self.tissue or _hull(self.locations)}
        return {name: _coarse(surface) for name, surface in found.items() if surface is not None}

    @cached_property
    def box(self) -> Floats:
        """A cube around the sources' tissue, with room for the skull but not for the neck."""
        if self.frame == MNI:
            return _MNI_BOX
        tissue = [self.tissue.points] if self.tissue else []
        return cube_around(np.vstack([self.locations, self.truth, *tissue]), _SKULL_AND_SCALP)

    def box_with(self, *others: Floats) -> Floats:
        """A cube around the whole head and further points."""
        surfaces = [surface.points for surface in self.surfaces.values()]
        return cube_around(np.vstack([self.locations, *surfaces, *others]), 0.008)


def cube_around(points: Floats, margin: float) -> Floats:
    """Return the lowest and the highest corner. A cube gives all three views one scale."""
    low, high = (points.min(axis=0), points.max(axis=0)) if len(points) else np.zeros((2, 3))
    return (low + high) / 2 + np.array([[-1], [1]]) * ((high - low).max() / 2 + margin)


def gather_anatomy(
    head: Any, locations: Floats, truth: ArrayLike | None = None, mri: Mri | None = None
) -> Anatomy:
    """`head` is a HeadModel, a scalp Surface or None. Collective for a HeadModel."""
    marks = np.empty((0, 3)) if truth is None else arrays.points(truth, "truth")
    if head is None or isinstance(head, Surface):
        return Anatomy(head, None, locations, marks, mri)
    if not hasattr(head, "tissue_surface"):
        raise TypeError(f"head must be a HeadModel, such as read_head returns, not {type(head).__name__}.")
    return Anatomy(head.scalp, head.tissue_surface(head.source_tags), locations, marks, mri)


def _hull(points: Floats) -> Surface | None:
    """Return a smooth convex body around the points. Their bare hull would show the grid's facets."""
    if len(points) < 5:
        return None
    corners = points[ConvexHull(points, qhull_options="QJ").vertices]  # joggled, as they may lie in a plane
    centre = corners.mean(axis=0)
    # The margin gives even a plane a thickness.
    padded = (corners[:, None] - centre + _HULL_MARGIN * np.vstack([np.eye(3), -np.eye(3)])).reshape(-1, 3)
    planes = ConvexHull(padded).equations

    def gauge(offsets: Floats) -> Floats:
        """About 1 on the hull, and proportional to the offset. A norm in place of the maximum rounds it."""
        return np.linalg.norm(np.maximum(offsets @ planes[:, :3].T / -planes[:, 3], 0), _SHARPNESS, axis=1)

    ball = _ball()
    rays = ball.points @ np.linalg.cholesky(np.cov(padded.T)).T  # evenly spread on a flat body too
    return Surface(centre + gauge(padded).max() * rays / gauge(rays)[:, None], ball.triangles)


def _ball() -> Surface:
    """A unit sphere, with its vertices on Fibonacci's spiral."""
    heights = np.linspace(-1, 1, _HULL_VERTICES)
    turns, widths = np.pi * (3 - np.sqrt(5)) * np.arange(_HULL_VERTICES), np.sqrt(1 - heights**2)
    points = np.column_stack([widths * np.cos(turns), widths * np.sin(turns), heights])
    triangles = ConvexHull(points).simplices
    inward = np.linalg.det(points[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    return Surface(points, triangles)


def _moved(surface: Surface, matrix: Floats) -> Surface:
    outward = surface.triangles if np.linalg.det(matrix) > 0 else surface.triangles[:, ::-1]
    return Surface(arrays.transformed(matrix, surface.points), outward)


def _coarse(surface: Surface) -> Surface:
    """Merge the vertices in each cell of a grid. Good enough to look at, and it spares importing VTK."""
    if len(surface.triangles) <= _MOST_TRIANGLES:
        return surface
    # A surface crosses about 1.5 cells for each cell's face of its area, and has two triangles a vertex.
    side = np.sqrt(3 * surface.area() / _MOST_TRIANGLES)
    cells = ((surface.points - surface.points.min(axis=0)) // side).astype(np.int64).T
    merged = np.unique(np.ravel_multi_index(cells, cells.max(axis=1) + 1), return_inverse=True)[1]
    points = np.transpose([np.bincount(merged, axis) / np.bincount(merged) for axis in surface.points.T])
    triangles = merged[surface.triangles]
    return Surface(points, triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)])

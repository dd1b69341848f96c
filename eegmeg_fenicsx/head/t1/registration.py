"""An image's way to MNI152: after the affine transform, the removal of its shading and a warp."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from eegmeg_fenicsx.anatomy.warp import Warp
from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.core.runtime import threads_per_rank
from eegmeg_fenicsx.head.t1.images import MM, Image, centres, correlation, itk
from eegmeg_fenicsx.head.t1.template import EDGE, template
from eegmeg_fenicsx.head.volumes.voxelize import Grid

LEAST_AGREEMENT = 0.72  # below it, the warp has found no brain
_LEVELS = ((0.008, 30), (0.004, 30), (0.003, 10))  # the voxels' edge, and the steps of the demons
_STIFFNESS = 1.2  # voxels over which the whole warp is smoothed at each step
_SHADING_EDGE = 0.004
# The number of terms, the least probability of white matter, and how much darker than the fit it may be.
_SHADING_ROUNDS = ((4, 0.9, 0.5), (10, 0.8, 0.2), (10, 0.6, 0.12), *[(20, 0.3, 0.09)] * 4)
_SCORED = 0.004  # how far beyond the brain a fit is judged


@dataclass(frozen=True, eq=False)
class Registration:
    """How an image lies in MNI152.

    Attributes:
        to_mni: The affine part.
        warp: What follows it.
        white: The brightness that white matter has, or would have, at each place of the image.
        agreement: The correlation of the image with the warped template, in and just around the brain.
    """

    to_mni: Floats
    warp: Warp
    white: Image
    agreement: float

    def in_mni(self, points: Floats) -> Floats:
        return self.warp.applied(transformed(self.to_mni, points))

    def from_mni(self, points: Floats) -> Floats:
        return transformed(np.linalg.inv(self.to_mni), self.warp.undone(points))


def warped_to_mni(image: Image, to_mni: Floats, *, bare: bool, shaded: bool = True) -> Registration:
    """Go on from an affine transform. An image that is not `shaded` has white matter at 1 already."""
    usual, grid = template(), _brain_box(EDGE)
    own = Image(image.moved(to_mni).on(grid), grid.affine)
    white = _shading(own) if shaded else Image(np.ones((2, 2, 2), "f"), grid.affine)
    if shaded:
        own = Image(own.values / white.on(grid, float(white.values.mean())), grid.affine)
    model = usual.bare_brain if bare else usual.head
    depth = usual.from_brain.on(grid, outside=1)
    own = _with_contrast_of(own, model.on(grid)[depth < 0], depth < 0)
    warp = _demons(own, model)
    near = depth[::2, ::2, ::2] < _SCORED
    points = centres(Grid(near.shape, grid.affine @ np.diag([2, 2, 2, 1])), near)
    agreement = correlation(own.blurred(EDGE).at(points), model.blurred(EDGE / 2).at(warp.applied(points)))
    return Registration(to_mni, warp, white.moved(np.linalg.inv(to_mni)), agreement)


def _brain_box(edge: float) -> Grid:
    low, high = np.array([-0.084, -0.120, -0.084]), np.array([0.084, 0.088, 0.096])
    matrix = np.diag([edge, edge, edge, 1])
    matrix[:3, 3] = low
    return Grid(tuple((np.ceil((high - low) / edge - 1e-6) + 1).astype(int).tolist()), matrix)


def _shading(image: Image) -> Image:
    """Fit a cubic to the logarithm of white matter's brightness. N4 is slower, and leaves more shading."""
    usual, everywhere = template(), _brain_box(_SHADING_EDGE)
    points = centres(everywhere, np.ones(everywhere.shape, bool))
    values, likely = np.log(image.at(points).clip(1e-6 * image.values.max())), usual.white.at(points)
    powers = np.array(sorted((each for each in np.ndindex(4, 4, 4) if sum(each) <= 3), key=sum))
    terms = (
        np.vander(10 * points.ravel(), 4, increasing=True)
        .reshape(-1, 3, 4)[:, [0, 1, 2], powers]
        .prod(axis=2)
    )
    field = np.full(len(points), np.median(values[likely > 0.9]))
    for count, least, darker in _SHADING_ROUNDS:
        white = (likely > least) & (values > field - darker) & (values < field + 2 * darker)
        if white.sum() > 10 * count:
            field = terms[:, :count] @ np.linalg.lstsq(terms[white, :count], values[white])[0]
    brain = field[usual.from_brain.at(points, "nearest") < 0]
    field = field.clip(*np.quantile(brain, [0.002, 0.998]))  # a cubic runs wild beyond its data
    return Image(np.exp(field).reshape(everywhere.shape).astype("f"), everywhere.affine)


def _with_contrast_of(image: Image, wanted: np.ndarray, brain: np.ndarray) -> Image:
    """Give the brain's quantiles the template's brightness, since demons compare values as they are."""
    shares = [0.25, 0.5, 0.9]
    smooth = image.blurred(EDGE / 2).values
    own, usual = np.quantile(smooth[brain], shares), np.quantile(wanted, shares)
    return Image(np.interp(smooth, [0, *own], [0, *usual]).astype("f"), image.affine)


def _demons(own: Image, model: Image) -> Warp:
    demons = itk.FastSymmetricForcesDemonsRegistrationFilter()
    demons.SetStandardDeviations(_STIFFNESS)
    demons.SetMaximumRMSError(0)
    demons.SetNumberOfThreads(threads_per_rank())  # each voxel is updated alone, so any number agrees
    field = None
    for edge, steps in _LEVELS:
        grid, blur = _brain_box(edge), np.sqrt(edge**2 - EDGE**2) / 2.5
        fixed, moving = (Image(each.blurred(blur).on(grid), grid.affine).to_itk() for each in (own, model))
        demons.SetNumberOfIterations(steps)
        start: list[Any] = (
            [] if field is None else [itk.Resample(field, fixed, useNearestNeighborExtrapolator=True)]
        )
        field = demons.Execute(fixed, moving, *start)
    shifts = [Image(axis / MM, grid.affine) for axis in itk.GetArrayFromImage(field).T]
    return Warp.sampled(lambda nodes: nodes + np.column_stack([each.at(nodes, "nearest") for each in shifts]))

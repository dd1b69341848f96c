"""Volumes of brightness, and their way to and from SimpleITK."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy
import SimpleITK
from numpy.typing import NDArray

from eegmeg_fenicsx.core.arrays import Bools, Floats, transformed
from eegmeg_fenicsx.head.volumes.voxelize import Grid

itk: Any = SimpleITK
MM = 1e3  # SimpleITK's filters are tuned for millimetres


@dataclass(frozen=True, eq=False)
class Image:
    """Values on voxels whose indices `affine` takes to metres."""

    values: NDArray[Any]
    affine: Floats

    @property
    def grid(self) -> Grid:
        return Grid(self.values.shape, self.affine)

    def moved(self, matrix: Floats) -> Self:
        return replace(self, affine=matrix @ self.affine)

    def blurred(self, deviation: float) -> Self:
        widths = deviation / self.grid.edges
        return replace(
            self, values=scipy.ndimage.gaussian_filter(self.values, widths, output="f", truncate=3)
        )

    def coarse(self, edge: float) -> "Image":
        """Average blocks of voxels, so that their edges come near to `edge`."""
        factors = np.maximum(np.round(edge / self.grid.edges), 1).astype(int)
        return from_itk(itk.BinShrink(self.to_itk(), np.minimum(factors, self.values.shape).tolist()))

    def at(self, points: Floats, outside: str = "constant") -> Floats:
        indices = np.moveaxis(transformed(np.linalg.inv(self.affine), points), -1, 0)
        return scipy.ndimage.map_coordinates(self.values, indices, float, order=1, mode=outside)

    def on(self, grid: Grid, outside: float = 0) -> NDArray[np.float32]:
        """Interpolate at the voxels of a grid."""
        origin, spacing, direction = _placement(grid.affine)
        size = [int(count) for count in grid.shape]
        image = itk.Resample(
            self.to_itk(), size, itk.Transform(), itk.sitkLinear, origin, spacing, direction, outside
        )
        return from_itk(image).values

    def to_itk(self) -> Any:
        image = itk.GetImageFromArray(np.ascontiguousarray(self.values.T, np.float32))
        origin, spacing, direction = _placement(self.affine)
        image.SetOrigin(origin)
        image.SetSpacing(spacing)
        image.SetDirection(direction)
        return image


def from_itk(image: Any) -> Image:
    affine = np.eye(4)
    affine[:3, :3] = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing() / MM
    affine[:3, 3] = np.divide(image.GetOrigin(), MM)
    return Image(itk.GetArrayFromImage(image).T, affine)


def _placement(affine: Floats) -> tuple[list[float], list[float], list[float]]:
    edges = np.linalg.norm(affine[:3, :3], axis=0)
    return (MM * affine[:3, 3]).tolist(), (MM * edges).tolist(), (affine[:3, :3] / edges).ravel().tolist()


def centres(grid: Grid, mask: Bools) -> Floats:
    return transformed(grid.affine, np.argwhere(mask).astype(np.float64))


def correlation(one: Floats, other: Floats) -> float:
    spread = float(one.std() * other.std())
    return float(np.mean((one - one.mean()) * (other - other.mean()))) / spread if spread else 0.0


def covering(grid: Grid, edge: float) -> Grid:
    """Return voxels of another size along the same axes, which cover the grid."""
    factors = edge / grid.edges
    shape = np.ceil(np.subtract(grid.shape, 1) / factors).astype(int) + 1
    return Grid(tuple(shape.tolist()), grid.affine @ np.diag([*factors, 1]))


def distance_to(mask: Bools, grid: Grid) -> Image:
    """Return each voxel's distance from the mask's surface, negative inside."""
    inside = itk.Cast(Image(mask, grid.affine).to_itk(), itk.sitkUInt8)
    between_centres = itk.SignedMaurerDistanceMap(inside, squaredDistance=False, useImageSpacing=True)
    return Image(from_itk(between_centres).values / MM - float(grid.edges.mean()) / 2, grid.affine)


def largest_piece(mask: Bools) -> Bools:
    pieces, count = scipy.ndimage.label(mask)
    return pieces == np.bincount(pieces[mask]).argmax() if count else mask


def without_holes(mask: Bools) -> Bools:
    return ~largest_piece(np.pad(~mask, 1, constant_values=True))[1:-1, 1:-1, 1:-1]


@contextmanager
def repeatably() -> Iterator[None]:
    """Keep SimpleITK quiet and on one thread, since its sums depend on the number of threads."""
    process = itk.ProcessObject
    threads, talks = process.GetGlobalDefaultNumberOfThreads(), process.GetGlobalWarningDisplay()
    process.SetGlobalDefaultNumberOfThreads(1)
    process.SetGlobalWarningDisplay(False)
    try:
        yield
    finally:
        process.SetGlobalDefaultNumberOfThreads(threads)
        process.SetGlobalWarningDisplay(talks)

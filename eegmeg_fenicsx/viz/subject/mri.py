"""An MRI that can be sampled in the frame of the sources."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import affine_transform, map_coordinates

from eegmeg_fenicsx.anatomy.frames import HEAD, MNI, NOSE_FIRST, SCANNER_RAS, SURFACE_RAS, Frames
from eegmeg_fenicsx.anatomy.mri import mni152_file
from eegmeg_fenicsx.core import arrays
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.inverse.results import Result
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.heads.mri_file import MGH_SUFFIXES, geometry_of, load_volume
from eegmeg_fenicsx.io.reading import reading, suffix
from eegmeg_fenicsx.viz.drawing.colours import Pixels

TEMPLATE = "mni152"
_BLACK = 0.02  # of white
_LEAST_COVER = 0.5  # even a bare brain fills more of the skull than this
_GREYS = np.rint(255 * np.linspace(0, 1, 256) ** 1.35).astype(np.uint8)  # parts grey from white matter
_TO_MM = np.diag([1e3, 1e3, 1e3, 1])


@dataclass(frozen=True, eq=False)
class Mri:
    """Voxels, the value that is drawn white, and the 4 × 4 transform from metres to voxel indices."""

    name: str
    voxels: NDArray[Any]
    white: float
    to_voxels: Floats

    def sample(self, first: Floats, step: float, shape: tuple[int, ...]) -> Pixels:
        """Return the grey levels on an upright grid that starts at `first`; black outside the volume."""
        matrix, offset = step * self.to_voxels[:3, :3], arrays.transformed(self.to_voxels, first)
        if np.allclose(matrix, np.diag(np.diag(matrix)), atol=1e-7):
            values = _along_axes(self.voxels, np.diag(matrix), offset, shape)
        else:
            values = affine_transform(self.voxels, matrix, offset, shape, np.float32, order=1)
        return _GREYS[np.clip(values * (255 / self.white), 0, 255).astype(np.uint8)]


def _along_axes(voxels: NDArray[Any], steps: Floats, offset: Floats, shape: tuple[int, ...]) -> NDArray[Any]:
    """Interpolate a volume that is not turned, such as the template, ten times faster than in general."""
    for axis in np.argsort(shape):
        places, last = offset[axis] + steps[axis] * np.arange(shape[axis]), voxels.shape[axis] - 1
        below = np.clip(np.floor(places), 0, last).astype(int)
        weights = np.array([below + 1 - places, places - below]) * ((places >= 0) & (places <= last))
        near, far = weights.astype(np.float32).reshape(2, -1, *[1] * (2 - axis))
        voxels = near * voxels.take(below, axis) + far * voxels.take(np.minimum(below + 1, last), axis)
    return voxels


def read_mri(path: PathLike, result: Result, to_mri: ArrayLike | None = None) -> Mri | None:
    """Read a volume, or the template's, and place it as `write_report` describes. Not collective.

    It returns None if the place is not known, and logs its doubts.
    """
    mri = _placed(path, result.frames, to_mri)
    for doubt in mri_doubts(path, mri, result.positions):
        warn(doubt)
    return mri


def mri_doubts(path: PathLike, mri: Mri | None, locations: Floats) -> list[str]:
    if mri is None:
        return [f"The sources' place in {path} is not known, so that MRI is not shown."]
    values = map_coordinates(mri.voxels, arrays.transformed(mri.to_voxels, locations).T, order=0)
    if (share := np.mean(values > _BLACK * mri.white)) >= _LEAST_COVER:
        return []
    return [
        f"Only {share:.0%} of the source locations lie on tissue in {path}. Check that it shows this head's "
        "whole brain, with eegmeg check --mri."
    ]


def _placed(path: PathLike, frames: Frames, to_mri: ArrayLike | None) -> Mri | None:
    given = None if to_mri is None else arrays.finite(to_mri, "to_mri")
    if given is not None and given.shape != (4, 4):
        raise ValueError(f"to_mri must have shape (4, 4), not {given.shape}.")
    is_template = str(path) == TEMPLATE
    with reading(mni152_file("t1") if is_template else path, "an MRI") as file:
        image = load_volume(file)
        if any(size > 1 for size in image.shape[3:]):
            raise ValueError(f"it has {len(image.shape)} dimensions. Give one anatomical volume.")
        # In the files' order, each slice that is taken would copy the whole volume.
        voxels = np.ascontiguousarray(np.asarray(image.dataobj).reshape(image.shape[:3]))
        if voxels.dtype != np.uint8:  # bytes, the usual case, are sampled faster as they are
            voxels = np.nan_to_num(voxels.astype(np.float32), copy=False)
    if is_template:
        to_scanner = frames.matrix(MNI) if given is None else given
    else:
        to_scanner = _to_scanner(image, file, frames, given)
    if to_scanner is None:
        return None
    # The brightest voxels are fat and vessels, or white matter in a bare brain, which should not glare.
    some = voxels[::3, ::3, ::3]
    white = 1.12 * float(np.percentile(some[some > 0], 98)) if (some > 0).any() else float(voxels.max())
    to_voxels = np.linalg.inv(geometry_of(image).affine) @ to_scanner
    return Mri(TEMPLATE if is_template else file.name, voxels, white or 1.0, to_voxels)


def _to_scanner(image: Any, path: Path, frames: Frames, given: Floats | None) -> Floats | None:
    """Let the sources' frames decide. The file's type does so only where they say nothing."""
    from_surface = geometry_of(image).surface_to_scanner()
    to_scanner, to_surface = frames.matrix(SCANNER_RAS), frames.matrix(SURFACE_RAS)
    known = [matrix for matrix in (to_scanner, to_surface) if matrix is not None]
    if known and (given is None or any(np.allclose(given, matrix, atol=1e-5) for matrix in known)):
        return from_surface @ known[0] if to_scanner is None else to_scanner
    if given is None and frames.own in (HEAD, NOSE_FIRST):
        return None
    given = np.eye(4) if given is None else given
    if suffix(path) not in MGH_SUFFIXES:
        return given
    return geometry_of(image).affine @ np.linalg.inv(image.header.get_vox2ras_tkr()) @ _TO_MM @ given

"""An MRI's geometry, and the standard spaces. All transforms are 4 × 4 and in metres."""

from dataclasses import dataclass
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

import numpy as np

from eegmeg_fenicsx.anatomy.frames import MNI, SCANNER_RAS, SURFACE_RAS, Frames
from eegmeg_fenicsx.core.arrays import Floats, transformed

# FreeSurfer's own fit between the two averages. Its talairach.xfm and fsaverage are in MNI305.
MNI305_TO_MNI152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429e-3],
        [0.0146, 1.0009, -0.0024, 1.5496e-3],
        [-0.0130, -0.0093, 0.9971, 1.1840e-3],
        [0, 0, 0, 1],
    ]
)
# In millimetres: the boxes of the templates of FSL and SPM, and of ICBM 2009a and 2009c.
_MNI_BOXES = (
    ((-90, -126, -72), (90, 90, 108)),
    ((-98, -134, -72), (98, 98, 116)),
    ((-96, -132, -78), (96, 96, 114)),
)
_BOX_SLACK = 1.5
# How far its brain reaches to the left, back, right, front and top. A head that was only turned and
# shifted into that box is about a tenth smaller, and so misses some of these by more than the slack.
_MNI_BRAIN, _BRAIN_SLACK = (-69, -104, 69, 70, 77), 5
BRAIN_CENTRE, BRAIN_RADII = np.array([0, -0.018, 0.014]), np.array([0.068, 0.085, 0.064])
# FreeSurfer's voxel axes run to the left, down and forward.
_FREESURFER_AXES = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])


@dataclass(frozen=True, eq=False)
class MriGeometry:
    """A grid of voxels. `affine` takes their indices to scanner RAS."""

    shape: tuple[int, ...]
    affine: Floats

    @property
    def has_freesurfer_axes(self) -> bool:
        return bool((np.vecdot(self._directions().T, _FREESURFER_AXES.T) > np.sqrt(0.5)).all())

    @property
    def is_conformed(self) -> bool:
        """Whether it is a cube as FreeSurfer makes them, whose centre is the subject's c_ras."""
        return self.has_freesurfer_axes and len(set(self.shape)) == 1

    def surface_to_scanner(self) -> Floats:
        """Return the transform from the surface RAS of a FreeSurfer subject made from this volume.

        Surface RAS starts at the volume's centre, c_ras. FreeSurfer first resamples a volume with other
        axes than its own to upright ones, about the same centre, which leaves only the shift.
        """
        matrix = np.eye(4)
        matrix[:3, 3] = transformed(self.affine, np.array(self.shape) / 2)
        if self.has_freesurfer_axes:
            matrix[:3, :3] = self._directions() @ _FREESURFER_AXES.T
        return matrix

    def _directions(self) -> Floats:
        return self.affine[:3, :3] / np.linalg.norm(self.affine[:3, :3], axis=0)


def in_metres(matrix: Floats) -> Floats:
    """Convert a transform between two frames in millimetres."""
    converted = np.array(matrix, np.float64)
    converted[:3, 3] /= 1e3
    return converted


def fsaverage_frames() -> Frames:
    """Return the frames of fsaverage, whose surface RAS and scanner RAS are both MNI305."""
    return Frames(SURFACE_RAS, {SCANNER_RAS: np.eye(4), MNI: MNI305_TO_MNI152})


def mni152_frames() -> Frames:
    """Return the frames of MNI152. Its surface RAS is fsaverage's."""
    return Frames(MNI, {SCANNER_RAS: np.eye(4), SURFACE_RAS: np.linalg.inv(MNI305_TO_MNI152)})


def mni152_file(part: Literal["t1", "gm", "wm"]) -> Path:
    """Return ICBM152 2009a's brain, grey matter or white matter at 1 mm, from nilearn's own files."""
    spec = find_spec("nilearn")  # importing it takes over a second
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The MNI152 template needs nilearn. Install it with: pip install nilearn")
    name = f"mni_icbm152_{part}_tal_nlin_sym_09a_converted.nii.gz"
    return Path(spec.origin).parent / "datasets" / "data" / name


def fsaverage_fiducials() -> Floats:
    """Return fsaverage's left preauricular point, nasion and right preauricular point."""
    from mne.io import read_fiducials

    path = files("mne") / "data" / "fsaverage" / "fsaverage-fiducials.fif"
    points = sorted(read_fiducials(str(path), verbose="error")[0], key=lambda point: point["ident"])
    return np.array([point["r"] for point in points], np.float64)


def fiducials_from_mni(frames: Frames) -> Floats | None:
    """Return fsaverage's fiducials in a frame whose transform to MNI is known."""
    if (to_mni := frames.matrix(MNI)) is None:
        return None
    return transformed(np.linalg.inv(to_mni) @ MNI305_TO_MNI152, fsaverage_fiducials())


def mni_brain_points() -> Floats:
    """Return a lattice of points in an ellipsoid that holds most of MNI152's brain and little else."""
    lattice = np.indices((15, 15, 15)).reshape(3, -1).T / 7 - 1
    return BRAIN_CENTRE + BRAIN_RADII * lattice[np.linalg.norm(lattice, axis=1) < 1]


def has_mni_extent(brain: Floats) -> bool:
    """Tell whether the points of a brain reach as far as MNI152's."""
    if not len(brain):
        return False
    low, high = 1e3 * np.quantile(brain, [0.001, 0.999], axis=0)
    return bool(np.abs(np.concatenate([low[:2], high]) - _MNI_BRAIN).max() <= _BRAIN_SLACK)


def has_mni_box(geometry: MriGeometry) -> bool:
    ends = transformed(geometry.affine, np.array([[0, 0, 0], np.subtract(geometry.shape, 1)], np.float64))
    return any(np.abs(1e3 * np.sort(ends, axis=0) - standard).max() <= _BOX_SLACK for standard in _MNI_BOXES)

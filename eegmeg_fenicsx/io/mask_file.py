"""A lesion or a resection, from a volume or from a table of points."""

from pathlib import Path

import numpy as np
from scipy.ndimage import distance_transform_edt, find_objects
from scipy.spatial import KDTree

from eegmeg_fenicsx.anatomy.frames import MNI, SCANNER_RAS
from eegmeg_fenicsx.anatomy.masks import STEP, Mask
from eegmeg_fenicsx.core.arrays import transformed
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.atlas_file import frame_of
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.heads.mri_file import geometry_of, is_mirrored_in_qform, load_volume
from eegmeg_fenicsx.io.reading import FileError, reading
from eegmeg_fenicsx.io.sensors.electrode_table import read_electrode_table
from eegmeg_fenicsx.io.table import WORKBOOKS
from eegmeg_fenicsx.io.units import METRES

_TABLES = (".csv", ".tsv", ".txt", *WORKBOOKS)
_MOST_VALUES = 20  # more make an image, not a drawing
_LARGEST = 1e-3  # m³; a whole hemisphere is less
_WIDEST = 0.25  # metres
_RADII = (0.003, 0.01)  # of a point's ball: at least the cortex's thickness
_REMEDY = (
    "Give a NIfTI or .mgz volume that is 1 inside and 0 outside, or a table of points with x, y, z in mm."
)


def read_mask(path: PathLike) -> Mask:
    """Its file tells whether it lies in MNI152 or on the person's MRI, as an atlas's does."""
    with reading(path, "a mask", _REMEDY) as path:
        mask = _from_points(path) if path.suffix.lower() in _TABLES else _from_volume(path)
        if mask.volume > _LARGEST:
            raise ValueError(f"it covers {1e6 * mask.volume:,.0f} cm³, which is more than a lesion can")
    log.info(f"Mask {path}: {1e6 * mask.volume:.1f} cm³ in {mask.frame}.")
    return mask


def _from_volume(path: Path) -> Mask:
    image = load_volume(path)
    if any(size > 1 for size in image.shape[3:]):
        raise ValueError(f"it has {len(image.shape)} dimensions")
    if is_mirrored_in_qform(image):
        raise ValueError("its sform and its qform disagree on which side is the left")
    values = np.nan_to_num(np.asarray(image.dataobj).reshape(image.shape[:3]))
    if not len(levels := np.unique(values[values != 0])):
        raise ValueError("all its voxels are zero")
    if levels[0] < -0.5:
        raise ValueError("it has negative values")
    if len(levels) > 1 and levels[-1] < 1.5:  # probabilities, or a drawing that was resampled
        if not (inside := values >= 0.5).any():
            raise ValueError("none of its values reaches 0.5")
    elif len(levels) > _MOST_VALUES:
        raise ValueError(f"it has {len(levels):,} different values, as an image or an atlas does")
    else:
        inside = values > 0
        if len(levels) > 1:
            warn(f"{path} has {len(levels)} values besides zero, and all of them count as inside the mask.")
    (box,) = find_objects(inside.astype(np.uint8))
    affine = geometry_of(image).affine.copy()
    affine[:3, 3] = transformed(affine, np.array([side.start for side in box], float))
    return Mask(path.name, inside[box], affine, frame_of(image, path))


def _from_points(path: Path) -> Mask:
    """Each point stands for a ball that reaches its neighbours."""
    if "mni" not in path.name.lower() and "space-T1w" not in path.name:
        raise FileError(
            f"{path} does not say which space its points are in. Put 'MNI' in its name for MNI152, "
            "or 'space-T1w' for the scanner's frame of the person's MRI."
        )
    try:
        table = read_electrode_table(path)
    except FileError as error:
        raise FileError(f"{str(error).partition(' Give an electrode table')[0]} {_REMEDY}") from error
    unit = METRES[table.units.get("x", "mm")]
    points = unit * np.unique([*(entry.position for entry in table.entries), *table.head_shape], axis=0)
    if np.abs(points).max() < 1e-3 * _WIDEST or np.abs(np.ptp(points, axis=0)).max() > _WIDEST:
        raise ValueError("its points do not fit a head, so they are not in millimetres")
    radius = (
        float(np.clip(np.median(KDTree(points).query(points, 2)[0][:, 1]), *_RADII))
        if len(points) > 1
        else _RADII[0]
    )
    log.info(
        f"Each of the {len(points):,} points in {path} stands for a ball of radius {1e3 * radius:.0f} mm."
    )
    affine = np.diag([STEP, STEP, STEP, 1])
    affine[:3, 3] = STEP * np.floor((points.min(axis=0) - radius) / STEP - 1)
    indices = np.rint((points - affine[:3, 3]) / STEP).astype(int)
    empty = np.ones(indices.max(axis=0) + int(radius / STEP) + 2, bool)
    empty[tuple(indices.T)] = False
    frame = MNI if "mni" in path.name.lower() else SCANNER_RAS
    return Mask(path.name, distance_transform_edt(empty) <= radius / STEP, affine, frame)

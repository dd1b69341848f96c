"""A lesion or a resection, from a volume or from a table of points."""

import re
from pathlib import Path

import numpy as np
from scipy.ndimage import distance_transform_edt, find_objects
from scipy.spatial import KDTree

from eegmeg_fenicsx.anatomy.frames import MNI, SCANNER_RAS
from eegmeg_fenicsx.anatomy.masks import STEP, Mask
from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.atlas_file import frame_of
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.heads.mri_file import geometry_of, is_mirrored_in_qform, load_volume
from eegmeg_fenicsx.io.reading import FileError, reading
from eegmeg_fenicsx.io.table import WORKBOOKS, Row, read_table, require_one_decimal_mark
from eegmeg_fenicsx.io.units import METRES

_TABLES = (".csv", ".tsv", ".txt", *WORKBOOKS)
_HEADING = re.compile(r"(mni[ _]?)?(?P<axis>[xyz])([ _(\[]+(?P<unit>mm|cm|m)[)\]]?)?", re.IGNORECASE)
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
    points = np.unique(_points_in(path), axis=0)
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


def _is_damaged(row: Row) -> bool:
    """A spreadsheet's #N/A or #DIV/0! in the first cell looks like a comment."""
    return row.numbers() >= 2 and bool(re.fullmatch(r"#?(N/A|[A-Z/0]+[!?])", row.cell(0)))


def _points_in(path: Path) -> Floats:
    """Return metres, from the columns headed x, y and z, or from a table of just three."""
    table = read_table(path)
    rows = [row for row in table.rows if not row.comment or _is_damaged(row)]
    columns, units = [0, 1, 2], ["mm"] * 3
    for header in table.rows:
        headings = [_HEADING.fullmatch(cell) for cell in header.cells]
        found = {it["axis"].lower(): (column, it["unit"]) for column, it in enumerate(headings) if it}
        if len(found) == sum(map(bool, headings)) == 3:
            rows = [row for row in rows if row.line > header.line and row.cells != header.cells]
            columns, units = [found[axis][0] for axis in "xyz"], [found[axis][1] or "mm" for axis in "xyz"]
            width = len(header.cells)
            break
    else:
        width = 3
    if not any(row.numbers() >= 3 for row in rows):
        raise ValueError("it has no row with three coordinates")
    if wide := next((row for row in rows if len(row.cells) > width), None):
        raise wide.error(
            f"it has more than {width} cells. Give each column a heading, with x, y and z among them."
        )
    require_one_decimal_mark([(row, column) for row in rows for column in columns])
    values = [[row.number(column, axis) for column, axis in zip(columns, "xyz", strict=True)] for row in rows]
    return np.array(values) * [METRES[unit.lower()] for unit in units]

"""NIfTI and MGH volumes, and how a head lies in one. Nothing here communicates."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eegmeg_fenicsx.anatomy.frames import HEAD, MNI, NOSE_FIRST, SCANNER_RAS, SURFACE_RAS, Frames
from eegmeg_fenicsx.anatomy.mri import MriGeometry
from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.heads.mni_files import read_to_mni
from eegmeg_fenicsx.io.heads.subject import Subject, subject_of
from eegmeg_fenicsx.io.reading import FileError, reading, suffix

MGH_SUFFIXES = (".mgz", ".mgh")
VOLUME_SUFFIXES = (*MGH_SUFFIXES, ".nii", ".hdr", ".img")
_REMEDY = "Give the .mgz or NIfTI volume that the head was made from."
_NIFTI_MNI = 4  # the sform or qform code of MNI152
_SAME_CENTRE = 0.002
_DEPTHS = (0.002, 0.004, 0.006)  # at which an MRI is compared on the two sides of a head's outline
# A head in its place has at least this step in brightness across its outline, as a share of white.
_LEAST_CONTRAST = 0.15
_CLEAR_LEAD = 2.5


def load_volume(path: Path) -> Any:
    """Return nibabel's image of a volume that says how it lies in space. Its voxels are not read yet."""
    import nibabel

    image = nibabel.load(path)
    if not isinstance(image, nibabel.spatialimages.SpatialImage) or len(image.shape) < 3:
        raise ValueError("it is not a volume")
    header: Any = image.header
    if isinstance(header, nibabel.Nifti1Header):
        oriented = header["sform_code"] > 0 or header["qform_code"] > 0
    else:  # Analyze files have no orientation
        oriented = not isinstance(header, nibabel.AnalyzeHeader)
    if not oriented or not np.isfinite(image.affine).all() or np.linalg.det(image.affine) == 0:
        raise ValueError(
            "it has no affine (neither an sform nor a qform), so its left and right are not known. "
            "Copy the header of the MRI that it was made from"
        )
    return image


def geometry_of(image: Any, unit: float = 1e-3) -> MriGeometry:
    """Return the grid of an image whose affine is in `unit` metres."""
    return MriGeometry(tuple(map(int, image.shape[:3])), np.diag([unit, unit, unit, 1]) @ image.affine)


def says_mni(image: Any) -> bool:
    """Tell whether the header claims MNI152. Programs set that code after a rigid alignment too."""
    header = image.header
    return "sform_code" in header and (header["sform_code"] or header["qform_code"]) == _NIFTI_MNI


def is_mirrored_in_qform(image: Any) -> bool:
    """Tell whether a NIfTI header's two affines differ in handedness. Programs then disagree on the left."""
    header = image.header
    if "sform_code" not in header or not (header["sform_code"] and header["qform_code"]):
        return False
    return bool(np.linalg.det(header.get_sform()) * header["pixdim"][0] < 0)


def read_geometry(path: PathLike) -> MriGeometry:
    with reading(path, "an MRI", _REMEDY) as path:
        return geometry_of(load_volume(path))


def read_brightness(path: PathLike) -> tuple[NDArray[Any], MriGeometry]:
    """Return an MRI's voxels, of its first volume if it has several, and their grid."""
    with reading(path, "an MRI", _REMEDY) as path:
        image = load_volume(path)
        first = image.dataobj[(..., *[0] * (len(image.shape) - 3))]
        return np.nan_to_num(np.asarray(first, np.float32), copy=False, posinf=0, neginf=0), geometry_of(
            image
        )


def tied_to_mri(
    frames: Frames, path: PathLike, points: Floats | None = None, subject: Subject | None = None
) -> Frames:
    """Add what an MRI tells: its scanner RAS, its surface RAS, and MNI if its subject has a transform.

    What `frames` knows already is kept. If its own frame is unknown, the `points` of the head, such as
    the scalp's nodes, decide by where they fit. `subject` is by default the one whose files hold the MRI.
    """
    with reading(path, "an MRI", _REMEDY) as path:
        image = load_volume(path)
        if frames.matrix(SCANNER_RAS) is None and frames.matrix(SURFACE_RAS) is None:
            if frames.own in (HEAD, NOSE_FIRST):
                warn(
                    f"The head's frame is set by its fiducials, so its place in {path} is not known. "
                    "Export the head in the MRI's own coordinates."
                )
                return frames
            frames = Frames(_frame_on(image, path, points), frames.known)
    geometry = geometry_of(image)
    shift = geometry.surface_to_scanner()
    to_scanner, to_surface = frames.matrix(SCANNER_RAS), frames.matrix(SURFACE_RAS)
    if to_scanner is None:
        assert to_surface is not None
        to_scanner = shift @ to_surface
        frames = frames.linked(SCANNER_RAS, to_scanner)
    elif to_surface is None:
        frames = frames.linked(SURFACE_RAS, np.linalg.inv(shift) @ to_scanner)
    elif geometry.is_conformed:
        gap = np.linalg.norm((to_scanner @ np.linalg.inv(to_surface) - shift)[:3, 3])
        if gap > _SAME_CENTRE:
            warn(
                f"The centre of {path} is {1e3 * gap:.0f} mm from that of the MRI that the head was made "
                "from. Check that it is the same person's, from the same session."
            )
    return with_mni(frames, subject or subject_of(path))


def with_mni(frames: Frames, subject: Subject) -> Frames:
    """Add a subject's transform to MNI, which starts from scanner RAS."""
    to_scanner = frames.matrix(SCANNER_RAS)
    if subject.to_mni is None or to_scanner is None or frames.matrix(MNI) is not None:
        return frames
    try:
        to_mni = read_to_mni(subject.to_mni)
    except FileError as error:
        warn(f"The head has no MNI coordinates. {error}")
        return frames
    return frames.linked(MNI, to_mni @ to_scanner)


def _frame_on(image: Any, path: Path, points: Floats | None) -> str:
    """Choose between an MRI's two frames for a head whose files do not say which is theirs."""
    usual, other = (SURFACE_RAS, SCANNER_RAS) if suffix(path) in MGH_SUFFIXES else (SCANNER_RAS, SURFACE_RAS)
    geometry = geometry_of(image)
    shift = geometry.surface_to_scanner()
    gap = np.linalg.norm(shift[:3, 3])
    if gap < _SAME_CENTRE and np.allclose(shift[:3, :3], np.eye(3), atol=0.01):
        return usual
    if points is not None:
        voxels, to_voxels = read_brightness(path)[0], np.linalg.inv(geometry.affine)
        contrast = {
            SCANNER_RAS: _contrast(voxels, to_voxels, points),
            SURFACE_RAS: _contrast(voxels, to_voxels @ shift, points),
        }
        for best, rival in ((usual, other), (other, usual)):
            if contrast[best] > max(_LEAST_CONTRAST, _CLEAR_LEAD * contrast[rival]):
                log.info(f"The head's files do not name their frame. It fits {path} in {best}.")
                return best
    warn(
        f"The head's frame is not known, and is taken as the {usual} of {path}, which is {1e3 * gap:.0f} mm "
        f"from its {other}. Look at the head on that MRI with eegmeg check --mri."
    )
    return usual


def _contrast(voxels: NDArray[Any], to_voxels: Floats, points: Floats) -> float:
    """Return the step in an MRI's brightness across the points' convex hull, whichever side is brighter."""
    from scipy.ndimage import map_coordinates
    from scipy.spatial import ConvexHull

    hull = ConvexHull(points)
    centres, normals = points[hull.simplices].mean(axis=1), hull.equations[:, :3]

    def brightness(side: int) -> float:
        places = np.vstack([centres + side * depth * normals for depth in _DEPTHS])
        return float(map_coordinates(voxels, transformed(to_voxels, places).T, float, order=1).mean())

    return abs(brightness(-1) - brightness(1)) / (float(np.percentile(voxels[::2, ::2, ::2], 99.5)) or 1)

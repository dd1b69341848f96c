"""MNE's source spaces: read, made for our own sources, and described for source estimates."""

from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.sparse import eye_array

from eegmeg_fenicsx.core.arrays import Floats, Ints, transformed
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.fif import require_fif
from eegmeg_fenicsx.io.reading import reading
from eegmeg_fenicsx.io.units import extent

OWN_GRID = "eegmeg_grid"  # marks a volume source space that is not yet tied to an MRI
OWN_SURFACES = "eegmeg_surfaces"  # the folder that a surface source space was made from


def read_source_spaces(path: PathLike) -> mne.SourceSpaces:
    with reading(path, "a source space", "Give a -src.fif file as MNE writes it.") as path:
        require_fif(path)
        spaces = mne.read_source_spaces(path, verbose="error")
        points = used(spaces, "rr")
        if len(points) > 50 and (size := extent(points)) < 0.001:
            warn(
                f"All {len(points)} points of {path} lie within {1e3 * size:.2f} mm, as if they "
                "were converted to metres twice. They are used as they are, but can localize nothing."
            )
    return spaces


def used(spaces: mne.SourceSpaces, key: str) -> Floats:
    """Return the positions ("rr") or the normals ("nn") of the points in use."""
    return np.concatenate([space[key][space["vertno"]] for space in spaces], dtype=np.float64)


def cortical_normals(spaces: mne.SourceSpaces, *, stated: bool = False) -> Floats | None:
    """Return a surface's normals. Others have placeholders, unless `stated` to have real ones or zeros."""
    normals = used(spaces, "nn")
    given = normals.any(axis=1)
    return normals if (given.any() if stated else spaces.kind == "surface" and given.all()) else None


def moved(spaces: mne.SourceSpaces, matrix: Floats, frame: int) -> mne.SourceSpaces:
    """Return a copy after an affine transform, marked as being in `frame`."""
    spaces = spaces.copy()
    for space in spaces:
        normals = space["nn"] @ np.linalg.inv(matrix[:3, :3])
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        space.update(
            rr=transformed(matrix, space["rr"]), nn=normals / np.where(lengths, lengths, 1), coord_frame=frame
        )
    return spaces


def describe(spaces: mne.SourceSpaces) -> dict[str, Any]:
    """Return what a source estimate needs to know, as values that JSON can hold."""
    return {
        "kind": spaces.kind,
        "vertices": [space["vertno"].tolist() for space in spaces],
        "subject": spaces[0].get("subject_his_id"),
        **({"surfaces": spaces[0][OWN_SURFACES]} if OWN_SURFACES in spaces[0] else {}),
    }


def find_grid(positions: Floats) -> tuple[Ints, Floats] | None:
    """Return the points' voxel indices and the voxel-to-metres affine, if they lie on a cubic grid."""
    steps = np.concatenate([np.diff(np.sort(axis)) for axis in positions.T])
    if not len(steps := steps[steps > 1e-5]):
        return None
    offsets = positions - positions.min(axis=0)
    indices = np.round(offsets / steps.min()).astype(np.int64)
    spacing = float(np.vdot(indices, offsets) / np.vdot(indices, indices))
    if np.abs(offsets - spacing * indices).max() > 0.01 * spacing or np.prod(indices.max(axis=0) + 1.0) > 2e8:
        return None
    affine = np.diag([spacing, spacing, spacing, 1])
    affine[:3, 3] = positions.min(axis=0)
    return indices, affine


def spaces_for(
    positions: Floats, orientations: Floats | None, subject: str | None = None
) -> mne.SourceSpaces:
    """Make a volume source space of a grid in MNE's order, or a discrete one of any other points."""
    layout: dict[str, Any] = {"rr": positions, "vertno": np.arange(len(positions))}
    if orientations is None and (grid := find_grid(positions)) is not None:
        layout |= _volume(*grid)
    normals = np.tile([0.0, 0, 1], (len(layout["rr"]), 1)) if orientations is None else orientations
    return mne.SourceSpaces([blank_space(layout["rr"], normals, layout["vertno"], subject) | layout])


def blank_space(points: Floats, normals: Floats, used: Ints, subject: str | None) -> dict[str, Any]:
    """Return every entry that MNE asks of a discrete source space, in its MRI frame."""
    inuse = np.zeros(len(points), int)
    inuse[used] = 1
    return {
        **dict.fromkeys(("tris", "use_tris", "nearest", "nearest_dist", "pinfo", "patch_inds")),
        **{"dist": None, "dist_limit": None, "ntri": 0, "nuse_tri": 0, "subject_his_id": subject},
        **{"type": "discrete", "id": FIFF.FIFFV_MNE_SURF_UNKNOWN, "coord_frame": FIFF.FIFFV_COORD_MRI},
        **{"rr": points, "nn": normals, "np": len(points), "vertno": used, "nuse": len(used), "inuse": inuse},
    }


def _volume(indices: Ints, affine: Floats) -> dict[str, Any]:
    shape = tuple((indices.max(axis=0) + 1).tolist())
    vertices = np.ravel_multi_index(tuple(indices.T), shape, order="F")
    if (np.diff(vertices) <= 0).any():
        return {}
    voxels = np.indices(shape).reshape(3, -1, order="F").T
    # The grid stands in for an MRI, until `volume_space.tied_to_anatomy` knows better.
    return {
        "type": "vol",
        OWN_GRID: True,
        "rr": transformed(affine, voxels.astype(np.float64)),
        "vertno": vertices,
        "shape": shape,
        "src_mri_t": mne.Transform("mri_voxel", "mri", affine),
        "vox_mri_t": mne.Transform("mri_voxel", "mri", affine),
        "mri_ras_t": mne.Transform("mri", "ras"),
        "interpolator": eye_array(len(voxels), format="csr"),
        **mri_shape(shape),
    }


def mri_shape(shape: tuple[int, ...]) -> dict[str, int]:
    """Name an MRI's three sizes in the order in which `as_volume` reads them."""
    return dict(zip(("mri_width", "mri_depth", "mri_height"), shape, strict=True))

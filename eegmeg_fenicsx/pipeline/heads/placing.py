"""Where an opened head lies: its frames, its origin and its fiducials. Not collective."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import scipy

from eegmeg_fenicsx.anatomy.frames import MNI, SCANNER_RAS, SURFACE_RAS, UNKNOWN, Frames
from eegmeg_fenicsx.anatomy.mri import (
    MriGeometry,
    fiducials_from_mni,
    has_mni_box,
    has_mni_extent,
)
from eegmeg_fenicsx.anatomy.origin import Origin
from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.head import tissues
from eegmeg_fenicsx.head.geometry import LabelVolume
from eegmeg_fenicsx.head.volumes.shells import GREY, WHITE
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.heads import subject as folders
from eegmeg_fenicsx.io.heads.head_file import HeadFile
from eegmeg_fenicsx.io.heads.mri_file import MGH_SUFFIXES, read_geometry, tied_to_mri, with_mni
from eegmeg_fenicsx.io.heads.subject import Subject
from eegmeg_fenicsx.io.reading import FileError, listed_files, suffix
from eegmeg_fenicsx.io.sensors.transforms import read_registration
from eegmeg_fenicsx.pipeline.heads import to_mni

_FARTHEST_SKIN = 0.015  # from an estimated fiducial


def freesurfer_outline(file: HeadFile, folder: folders.FreeSurferHead) -> HeadFile:
    """Bring a subject's BEM surfaces to surface RAS, which its other files are in."""
    frames, surfaces = file.frames, file.surfaces
    if (to_surface := frames.matrix(SURFACE_RAS)) is None:
        frames = Frames(SURFACE_RAS)
    elif frames.own != SURFACE_RAS:
        frames = frames.moved(to_surface, SURFACE_RAS)
        surfaces = tuple(replace(each, points=transformed(to_surface, each.points)) for each in surfaces)
    if not folder.has_brain:
        log.info(
            f"{file.paths[0]} has neither mri/aseg.mgz nor a cortex in surf/, so its brain is one tissue."
        )
    if len(surfaces) == 1:
        lacks = "outer skull" if len(folder.layers) == 2 else "scalp"
        warn(f"bem/ has no {lacks}, so the head ends at the inner skull. That serves MEG, but not EEG.")
    origin = Origin("tissues" if folder.has_brain else "shells")
    return replace(file, surfaces=surfaces, frames=frames, origin=origin)


def volume_in_frame(file: HeadFile, volume: LabelVolume, path: PathLike, mri: PathLike | None) -> HeadFile:
    """Move an MGH volume to its surface RAS, and let its brain tell whether it is in MNI152."""
    if file.frames.own not in (SCANNER_RAS, MNI):
        return file
    geometry = MriGeometry(volume.labels.shape, volume.affine)
    if file.frames.own == MNI:
        if _is_in_mni(volume):
            return file
        log.info(f"{path} claims MNI152, but its brain does not lie on MNI's. It is taken as only aligned.")
        return replace(file, frames=Frames(SCANNER_RAS))
    if has_mni_box(geometry) and _is_in_mni(volume):
        log.info(f"{path} has the box and the brain of MNI152, and is taken to be in that space.")
        file = replace(file, frames=file.frames.linked(MNI, np.eye(4)))
    if suffix(path) not in MGH_SUFFIXES:
        return file
    # A cropped or resliced volume has another centre than the subject's MRI, which defines the frame.
    defining = geometry if geometry.is_conformed or mri is None else read_geometry(mri)
    if mri is None and geometry.has_freesurfer_axes and not geometry.is_conformed:
        warn(
            f"{path} is no cube, so it may have been cropped. Its surface RAS is then not the subject's, and "
            "a -trans.fif would put the sensors in a wrong place. Give the subject's T1.mgz as --mri."
        )
    to_surface = np.linalg.inv(defining.surface_to_scanner())
    frames = file.frames.moved(to_surface, SURFACE_RAS)
    return replace(file, volume=replace(volume, affine=to_surface @ volume.affine), frames=frames)


def _is_in_mni(volume: LabelVolume) -> bool:
    if (found := to_mni.registered(Frames(SCANNER_RAS), volume, None)) is not None:
        return to_mni.is_in_mni(found)
    brain = np.isin(volume.labels[::2, ::2, ::2], [WHITE, GREY])
    return has_mni_extent(transformed(volume.affine, 2 * np.argwhere(brain).astype(np.float64)))


def in_frame_of_its_t1(file: HeadFile) -> HeadFile:
    """Move a segmented T1 to surface RAS if it is an MGH file, as other volumes are."""
    assert file.volume is not None and file.fiducials is not None
    if suffix(file.origin.mri or "") not in MGH_SUFFIXES:
        return file
    matrix = file.frames.known[SURFACE_RAS]
    return replace(
        file,
        volume=replace(file.volume, affine=matrix @ file.volume.affine),
        frames=file.frames.moved(matrix, SURFACE_RAS),
        fiducials=transformed(matrix, file.fiducials),
    )


def placed(
    file: HeadFile, subject: Subject, mri: PathLike | None, brain: LabelVolume | None = None
) -> HeadFile:
    """Add to a head's own frames what its MRI, its subject's other files and its `brain` tell."""
    frames, mri = file.frames, mri or subject.mri
    if frames.own == UNKNOWN and folders.is_simnibs_folder(Path(file.paths[0]).absolute()):
        frames = Frames(SCANNER_RAS)
    if subject.conformed and subject.conformed != mri and frames.own in (SURFACE_RAS, SCANNER_RAS):
        frames = tied_to_mri(frames, subject.conformed, subject=Subject())
    outline = _outline(file) if mri is not None and frames.own == UNKNOWN else None
    frames = with_mni(frames, subject) if mri is None else tied_to_mri(frames, mri, outline, subject)
    fitting = mri
    if file.volume is not None and mri is not None and absolute(mri) != file.origin.mri:
        fitting = mri if to_mni.lies_on_mri(frames, file.volume, mri) else None
    if file.frames.matrix(MNI) is None and subject.name != "fsaverage":
        # Without a frame, left and right are not known.
        brain = (brain or file.volume) if frames.own != UNKNOWN else None
        frames = to_mni.checked(frames, to_mni.registered(frames, brain, fitting), subject)
    fiducials, estimated = _fiducials(file, subject, frames)
    on_mri = frames.matrix(SCANNER_RAS) is not None
    origin = replace(
        file.origin,
        kind="template" if subject.name == "fsaverage" else _kind(file),
        label=listed_files(*(Path(absolute(path)).name for path in file.paths)),
        mri=absolute(mri) if mri and on_mri else file.origin.mri,
        parcellation=absolute(subject.parcellation) if subject.parcellation else file.origin.parcellation,
        subject=subject.name or file.origin.subject,
        estimated_fiducials=estimated,
    )
    axes = file.axes or ("RAS" if frames.own in (SURFACE_RAS, SCANNER_RAS, MNI) else None)
    return replace(file, frames=frames, origin=origin, fiducials=fiducials, axes=axes)


def _kind(file: HeadFile) -> Literal["template", "shells", "tissues", "unknown"]:
    """Say whose anatomy it is, as far as that is known before meshing."""
    if file.origin.kind != "unknown":
        return file.origin.kind
    body = file.volume or file.mesh
    return tissues.detail(body.names if body else {})


def _outline(file: HeadFile) -> Floats | None:
    """Return points whose convex hull is the head's."""
    if file.volume is not None:
        filled = np.argwhere(file.volume.labels[::2, ::2, ::2]).astype(np.float64)
        return transformed(file.volume.affine, 2 * filled)
    parts = [file.mesh] if file.mesh else file.surfaces
    return np.vstack([part.points for part in parts]) if parts else None


def _fiducials(file: HeadFile, subject: Subject, frames: Frames) -> tuple[Floats | None, bool]:
    """Return the best fiducials that there are, and whether they are only estimated."""
    if file.fiducials is not None and not file.origin.estimated_fiducials:
        return file.fiducials, False
    if (theirs := _subjects_fiducials(subject, frames)) is not None:
        return theirs, suffix(subject.fiducials or "") != ".fif"  # SimNIBS takes its own from MNI
    if file.fiducials is not None:
        return file.fiducials, True
    usual = fiducials_from_mni(frames)
    return on_the_scalp(usual, file.volume), usual is not None


def on_the_scalp(points: Floats | None, volume: LabelVolume | None) -> Floats | None:
    """Move each point to the nearest place where the scalp meets the air, if there is one nearby."""
    if points is None or volume is None:
        return points
    reach = np.ceil(_FARTHEST_SKIN / np.linalg.norm(volume.affine[:3, :3], axis=0)).astype(int)
    scalp, moved = tissues.layer_tags(volume.names, "scalp"), points.copy()
    for point, index in zip(
        moved, transformed(np.linalg.inv(volume.affine), points).astype(int), strict=True
    ):
        low = (index - reach).clip(0)
        near = volume.labels[tuple(map(slice, low, (index + reach + 1).clip(0)))]
        if near.size and (skin := np.isin(near, scalp) & scipy.ndimage.binary_dilation(near == 0)).any():
            places = transformed(volume.affine, np.argwhere(skin) + low)
            point[:] = places[np.linalg.norm(places - point, axis=1).argmin()]
    return moved


def _subjects_fiducials(subject: Subject, frames: Frames) -> Floats | None:
    if subject.fiducials is None:
        return None
    # MNE marks them in surface RAS, and SimNIBS in scanner RAS.
    to_theirs = frames.matrix(SURFACE_RAS if suffix(subject.fiducials) == ".fif" else SCANNER_RAS)
    if to_theirs is None:
        return None
    try:
        points = read_registration(subject.fiducials).fiducials
    except FileError as error:
        warn(f"The subject's fiducials are not used. {error}")
        return None
    log.info(f"The head's fiducials are those of {subject.fiducials}.")
    return None if points is None else transformed(np.linalg.inv(to_theirs), points)


def absolute(path: PathLike) -> str:
    return os.path.abspath(path)  # noqa: PTH100  # unlike resolve(), it keeps a link's own name

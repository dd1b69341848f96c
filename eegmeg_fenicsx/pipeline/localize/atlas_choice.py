"""Which atlas names a run's sources. Nothing here communicates."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from eegmeg_fenicsx.anatomy.atlas_checks import fit_to_brain, labelled_points, warn_of_wrong_lobes
from eegmeg_fenicsx.anatomy.atlases import Atlas
from eegmeg_fenicsx.anatomy.frames import MNI, SCANNER_RAS, Frames
from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.atlas_file import STANDARD, read_atlas, standard_atlas
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.lead_field import LeadField

_FEWEST_AREAS = 40  # FreeSurfer's aseg has fewer, with one for the whole cortex of a side
# Metres. No part of an atlas of this brain lies so far from the nearest dipole, but for the cerebellum.
_ASTRAY = 0.02
_MOST_ASTRAY = 0.2  # of the atlas's voxels
_FEWEST_POINTS = 1500  # about 100 mL; a few small areas may lie on grey matter by chance
_CLEARLY_BETTER = 0.04


def given_atlas(atlas: PathLike | None) -> Atlas | None:
    """Read the atlas that a user names."""
    if atlas is None:
        return None
    return standard_atlas() if str(atlas).lower() == STANDARD else read_atlas(atlas)


def seen_from(atlas: Atlas, frames: Frames) -> Atlas:
    """Return the atlas for points in these frames, or refuse it."""
    if (seen := atlas.seen_from(frames)) is not None:
        return seen
    remedy = "Give a subject's folder as the head, or the person's T1 as the head or as --mri."
    if atlas.frame != MNI:
        remedy = "Give the person's head with --mri or, if the atlas is in MNI space, put 'MNI' in its name."
    raise ValueError(
        f"The atlas {atlas.name} lies in {atlas.frame}, and no transform from this head to there is known. "
        f"{remedy}"
    )


def chosen_atlas(given: Atlas | None, lead: LeadField) -> Atlas | None:
    """Return the user's atlas, else the person's own, else the standard one, if the lead field reaches it."""
    origin, frames = lead.metadata.get("origin") or {}, lead.frames
    if given is not None:
        given = _checked(given, frames, is_template=origin.get("kind") == "template")
        if given.frame != MNI and origin.get("kind") == "template":
            warn(
                f"The atlas {given.name} lies on a person's MRI, but the head is a template. Give that "
                "person's head or, if the atlas is in MNI space, put 'MNI' in its name."
            )
        _warn_if_astray(seen_from(given, frames), lead.positions)
        return given
    own = _own_atlas(origin.get("parcellation"))
    if own is not None and frames.matrix(own.frame) is not None:
        return own
    if frames.matrix(MNI) is None:
        log.info("No MNI positions or names: this head has no MNI transform. --mri can bring one.")
        return None
    return standard_atlas()


def _checked(atlas: Atlas, frames: Frames, *, is_template: bool) -> Atlas:
    """Return the atlas in the space where it lies on the brain, whatever its file claims."""
    to_scanner = frames.matrix(SCANNER_RAS)
    points, numbers = labelled_points(atlas)
    readings = {MNI: points}
    if to_scanner is not None and frames.matrix(MNI) is not None and not is_template:
        readings[SCANNER_RAS] = np.asarray(
            frames.convert(transformed(np.linalg.inv(to_scanner), points), MNI)
        )
    if atlas.frame not in readings:
        return atlas
    if len(readings) > 1 and len(points) > _FEWEST_POINTS:
        fits = {frame: fit_to_brain(mni) for frame, mni in readings.items()}
        if fits[best := max(fits, key=fits.__getitem__)] > fits[atlas.frame] + _CLEARLY_BETTER:
            warn(
                f"The file of the atlas {atlas.name} points to {atlas.frame}, but its areas lie on the "
                f"brain in {best}, so that is taken."
            )
            atlas = replace(atlas, frame=best)
    warn_of_wrong_lobes(atlas, readings[atlas.frame], numbers, standard_atlas())
    return atlas


def _own_atlas(path: str | None) -> Atlas | None:
    if path is None:
        return None
    if not Path(path).is_file():
        warn(f"The head's parcellation, {path}, is gone. Give its new place with --atlas.")
        return None
    atlas = read_atlas(path, personal=True)
    return atlas if len(atlas.areas) >= _FEWEST_AREAS else None


def _warn_if_astray(atlas: Atlas, positions: Floats) -> None:
    astray = KDTree(positions).query(labelled_points(atlas)[0])[0] > _ASTRAY
    if astray.sum() > _MOST_ASTRAY * len(astray):
        warn(
            f"{astray.mean():.0%} of the atlas {atlas.name} lies over {1e3 * _ASTRAY:.0f} mm from every "
            "dipole. Check that it belongs to this head, or is in MNI space and has 'MNI' in its name."
        )

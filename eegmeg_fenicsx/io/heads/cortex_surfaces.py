"""A FreeSurfer subject's cortex as MNE's surface source space. Nothing here communicates."""

from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from numpy.typing import ArrayLike

from eegmeg_fenicsx.anatomy.origin import Origin
from eegmeg_fenicsx.io.heads.subject import cortex_files
from eegmeg_fenicsx.io.reading import reading
from eegmeg_fenicsx.io.results.source_spaces import OWN_SURFACES, blank_space

_SIDES = (FIFF.FIFFV_MNE_SURF_LEFT_HEMI, FIFF.FIFFV_MNE_SURF_RIGHT_HEMI)
_THINNEST = 0.001  # metres; along the medial wall the white and the pial surface meet


def folder_with_cortex(origin: Origin) -> Path | None:
    """Return the folder of the FreeSurfer subject that a head came from, if it has cortical surfaces."""
    for file in filter(None, (origin.parcellation, origin.mri)):
        if (folder := Path(file).parent.parent).name == origin.subject and cortex_files(folder):
            return folder
    return None


def cortex_spaces(folder: Path, vertices: Sequence[ArrayLike] | None = None) -> mne.SourceSpaces:
    """Return the surfaces halfway between white and pial, in surface RAS, with the white's normals.

    `vertices` are those in use on each side; by default, all where there is cortex.
    """
    if not (pairs := cortex_files(folder)):
        raise FileNotFoundError(f"{folder} has lost its white or its pial surfaces.")
    spaces = []
    for side, (white_file, pial_file) in enumerate(pairs):
        with reading(white_file, "a surface"):
            white = mne.read_surface(white_file, return_dict=True, verbose="error")[2]
            white = mne.surface.complete_surface_info(white, do_neighbor_tri=False, verbose="error")
        with reading(pial_file, "a surface"):
            pial = mne.read_surface(pial_file, verbose="error")[0]
            if pial.shape != white["rr"].shape:
                raise ValueError(f"it has other vertices than {white_file.name}. Let recon-all finish.")
        thick = np.linalg.norm(pial - white["rr"], axis=1) > 1e3 * _THINNEST
        used = np.flatnonzero(thick & white["nn"].any(axis=1)) if vertices is None else vertices[side]
        space = blank_space((white["rr"] + pial) / 2e3, white["nn"], np.array(used), folder.name)
        space |= {"type": "surf", "id": _SIDES[side], "tris": white["tris"], "ntri": len(white["tris"])}
        spaces.append(space | {OWN_SURFACES: str(folder)})
    return mne.SourceSpaces(spaces)

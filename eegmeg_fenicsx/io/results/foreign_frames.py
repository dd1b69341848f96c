"""What another program's forward solution means by the MRI's frame. Nothing here communicates."""

import numpy as np

from eegmeg_fenicsx.anatomy.frames import SCANNER_RAS, SURFACE_RAS, Frames
from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.heads.mri_file import read_brightness

_DARK = 0.2  # of the brightest tissue: air and bone
_STRAYS = 0.005  # of the sources; so many more in the dark tell nothing


def as_the_mri_tells(frames: Frames, sources: Floats, mri: PathLike) -> Frames:
    """MNE means surface RAS, and SimNIBS scanner RAS. The wrong reading puts sources in air and bone."""
    from scipy.ndimage import map_coordinates

    to_mri = frames.matrix(SURFACE_RAS)
    if to_mri is None or frames.matrix(SCANNER_RAS) is not None:
        return frames
    voxels, geometry = read_brightness(mri)
    dark = _DARK * np.percentile(voxels[::2, ::2, ::2], 99.5)

    def in_the_dark(to_scanner: Floats) -> float:
        places = transformed(np.linalg.inv(geometry.affine) @ to_scanner, sources)
        return float(np.mean(map_coordinates(voxels, places.T, order=1) < dark))

    as_surface, as_scanner = in_the_dark(geometry.surface_to_scanner() @ to_mri), in_the_dark(to_mri)
    if as_surface <= 2 * as_scanner + _STRAYS:
        return frames
    log.info(
        f"The lead field's MRI frame is the scanner RAS of {mri}, as SimNIBS writes it: {as_scanner:.0%} of "
        f"its sources then lie outside bright tissue, and {as_surface:.0%} in surface RAS."
    )
    known = {name: matrix for name, matrix in frames.known.items() if name != SURFACE_RAS}
    return Frames(frames.own, known | {SCANNER_RAS: to_mri})

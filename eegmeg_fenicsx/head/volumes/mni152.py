"""A template with grey and white matter: nilearn's MNI152 brain in the skull and scalp of MNE's fsaverage."""

from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np

from eegmeg_fenicsx.anatomy.mri import MNI305_TO_MNI152, mni152_file
from eegmeg_fenicsx.core.arrays import transformed
from eegmeg_fenicsx.core.cache import cached_arrays
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.head.geometry import LabelVolume, Surface
from eegmeg_fenicsx.head.meshing.from_template import fsaverage_surface
from eegmeg_fenicsx.head.volumes.shells import GREY, NAMES, WHITE, layered_head
from eegmeg_fenicsx.head.volumes.voxelize import Grid

# Raise this when the same libraries would give another volume.
_RECIPE = 1
_CERTAIN = 255  # the maps hold a probability in a byte


def mni152_volume() -> LabelVolume:
    """Return the template's five tissues at 1 mm, in MNI152. A broken cache only costs time."""
    name = f"mni152-{_RECIPE}-nilearn{version('nilearn')}-mne{version('mne')}"
    stored = cached_arrays(name, _build, compress=True)
    return LabelVolume(stored["labels"], stored["affine"], NAMES)


def _build() -> dict[str, Any]:
    import nibabel

    log.info("Building the mni152 head, once.")
    inner_skull, scalp = in_mni152("inner_skull-bem", "the inner skull"), in_mni152("head", "the scalp")
    images = [nibabel.Nifti1Image.from_filename(mni152_file(part)) for part in ("gm", "wm")]
    affine = np.diag([1e-3, 1e-3, 1e-3, 1]) @ images[0].affine
    grid = Grid.around(scalp.points, affine)
    grey, white = (grid.taken(np.asarray(image.dataobj, np.int16), affine) for image in images)
    brain = np.where(grey >= white, GREY, WHITE).astype(np.uint8) * (2 * (grey + white) > _CERTAIN)
    volume = layered_head(grid, brain, inner_skull, None, scalp, note=log.debug)
    return {"labels": volume.labels, "affine": volume.affine}


def in_mni152(part: str, name: str) -> Surface:
    surface = fsaverage_surface(part, name)
    return replace(surface, points=transformed(MNI305_TO_MNI152, surface.points))

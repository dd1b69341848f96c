"""A whole head in MNI152 as a T1 would show it, and where its tissues are likely to be."""

from dataclasses import dataclass
from functools import cache
from importlib.metadata import version

import numpy as np

from eegmeg_fenicsx.anatomy.mri import mni152_file
from eegmeg_fenicsx.core.cache import cached_arrays
from eegmeg_fenicsx.head.t1.images import Image, distance_to, without_holes
from eegmeg_fenicsx.head.volumes.mni152 import mni152_volume
from eegmeg_fenicsx.head.volumes.shells import CSF, GREY, SCALP, SKULL, WHITE

# As shares of white matter's brightness.
BRIGHTNESS = {WHITE: 1.0, GREY: 0.68, CSF: 0.25, SKULL: 0.15, SCALP: 0.8}
EDGE = 0.002
_RECIPE = 1  # raise this when the same libraries would give other images
_CERTAIN = 255  # nilearn's maps hold a probability in a byte


@dataclass(frozen=True, eq=False)
class Template:
    """Images on one grid. Distances are negative inside."""

    head: Image
    bare_brain: Image
    grey: Image
    white: Image
    from_brain: Image
    from_scalp: Image


@cache
def template() -> Template:
    stored = cached_arrays(f"t1-template-{_RECIPE}-nilearn{version('nilearn')}-mne{version('mne')}", _painted)
    affine = stored.pop("affine")
    return Template(**{name: Image(values, affine) for name, values in stored.items()})


def _painted() -> dict[str, np.ndarray]:
    import nibabel

    volume = mni152_volume()
    labels, grid = volume.labels, Image(volume.labels, volume.affine).grid
    files = [nibabel.Nifti1Image.from_filename(mni152_file(part)) for part in ("t1", "gm", "wm")]
    affine = np.diag([1e-3, 1e-3, 1e-3, 1]) @ files[0].affine
    t1, grey, white = (grid.taken(np.asarray(file.dataobj, np.float32), affine) for file in files)
    grey, white = grey / _CERTAIN, white / _CERTAIN
    t1 /= np.median(t1[white > 0.9])
    around = np.array([0, BRIGHTNESS[CSF], *(BRIGHTNESS[tag] for tag in (CSF, CSF, SKULL, SCALP))], "f")
    # nilearn's T1 ends sharply at a mask, so its rim is blended into the fluid.
    matter = np.maximum(np.clip(grey + white, 0, 1), Image(t1 > 0, grid.affine).blurred(EDGE).values > 0.95)
    parts = {
        "head": matter * t1 + (1 - matter) * around[labels],
        "bare_brain": matter * t1,
        "grey": grey,
        "white": white,
        "from_brain": matter,
        "from_scalp": labels > 0,
    }
    coarse = {name: Image(values, grid.affine).coarse(EDGE) for name, values in parts.items()}
    for name in ("from_brain", "from_scalp"):
        coarse[name] = distance_to(without_holes(coarse[name].values > 0.5), coarse[name].grid)
    return {"affine": coarse["head"].affine} | {name: image.values for name, image in coarse.items()}

"""The way to MNI152 of a brain that is segmented already, or that any MRI shows."""

import numpy as np
import scipy

from eegmeg_fenicsx.core.arrays import transformed
from eegmeg_fenicsx.head.geometry import LabelVolume
from eegmeg_fenicsx.head.t1 import affine
from eegmeg_fenicsx.head.t1.appearance import appearance
from eegmeg_fenicsx.head.t1.images import Image, centres, repeatably
from eegmeg_fenicsx.head.t1.registration import LEAST_AGREEMENT, Registration, warped_to_mni
from eegmeg_fenicsx.head.t1.template import BRIGHTNESS, EDGE
from eegmeg_fenicsx.head.volumes.shells import GREY, WHITE

_AROUND = 0.012  # of the brain, where labels are compared with an MRI


@repeatably()
def register_labels(volume: LabelVolume) -> Registration | None:
    """Register the grey and white matter. Return None if they do not look like a brain."""
    return _registered(_painted(volume), bare=True, shaded=False)


@repeatably()
def register_mri(image: Image) -> Registration | None:
    """Register a T1, with or without its skull. Return None for any other image."""
    coarse = image.coarse(EDGE)
    looks = appearance(coarse)
    if looks.has_bright_fluid or looks.has_little_contrast:
        return None
    return _registered(coarse, bare=looks.is_bare, shaded=True)


def _registered(image: Image, *, bare: bool, shaded: bool) -> Registration | None:
    if not (fit := affine.best_fit(image, bare=bare, hopeless=affine.NO_HINT)).is_good:
        return None
    if not bare and not affine.has_scalp(image.moved(fit.to_mni)):
        return _registered(image, bare=True, shaded=shaded)
    registration = warped_to_mni(image, fit.to_mni, bare=bare, shaded=shaded)
    return registration if registration.agreement > LEAST_AGREEMENT else None


@repeatably()
def offset_from_mri(volume: LabelVolume, mri: Image) -> float:
    """Return how far, on average, a rigid fit moves the brain to lay it on an MRI of any contrast."""
    labels, image = _painted(volume).coarse(3 * EDGE), mri.coarse(1.5 * EDGE).blurred(EDGE)
    brain = labels.values > BRIGHTNESS[GREY] / 2
    near = scipy.ndimage.binary_dilation(brain, iterations=round(_AROUND / (3 * EDGE)))
    matrix, points = affine.aligned(labels, near, image, np.eye(4), "rigid", 60), centres(labels.grid, brain)
    if matrix is None:
        return np.inf
    return float(np.linalg.norm(transformed(matrix, points) - points, axis=1).mean())


def _painted(volume: LabelVolume) -> Image:
    values = sum(np.float32(BRIGHTNESS[tag]) * (volume.labels == tag) for tag in (WHITE, GREY))
    coarse = Image(np.asarray(values), volume.affine).coarse(EDGE)
    rim = np.ceil(2 * _AROUND / coarse.grid.edges).astype(int)  # the air counts in a fit
    shifted = coarse.affine.copy()
    shifted[:3, 3] = transformed(coarse.affine, -rim.astype(float))
    return Image(np.pad(coarse.values, rim[:, None]), shifted)

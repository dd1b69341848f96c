"""Images as a scanner would show a volume of tissues with SimNIBS's numbers."""

from functools import cache

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.spatial.transform import Rotation

from eegmeg_fenicsx.head.volumes.mni152 import mni152_volume

# Air, white, grey, CSF, skull and scalp. The T1's are not those of the product's template.
T1 = (0, 1, 0.62, 0.2, 0.1, 0.9)
T2 = (0, 0.4, 0.55, 1.3, 0.08, 0.6)
CT = (-1000, 28, 38, 8, 1200, 20)


def painted(labels, edge=1.0, brightness=T1, shading=0.2, noise=0.04, seed=0):
    """Blur the tissues, shade them by about ±`shading` across the brain, and add Rician noise."""
    rng = np.random.default_rng(seed)
    image = gaussian_filter(np.array(brightness, np.float32)[labels], 0.55 / edge)
    if brightness is CT:
        return image + 5 * rng.standard_normal(image.shape, np.float32)
    middle = np.argwhere(labels[::4, ::4, ::4] == 1).mean(axis=0) * 4
    for index, centre in zip(np.indices(labels.shape, sparse=True), middle, strict=True):
        along = (index - centre) * edge / 80
        image *= np.exp(
            shading * (rng.uniform(-1, 1) * np.sin(along) + rng.uniform(-0.5, 0.5) * np.cos(2 * along))
        )
    real, imaginary = noise * rng.standard_normal((2, *image.shape), np.float32)
    return 400 * np.hypot(image + real, imaginary)


# A child of four fifths of MNI152's size, who lies askew in the scanner. In metres.
TO_SCANNER = from_matvec(
    Rotation.from_euler("xyz", [14, -5, 7], degrees=True).as_matrix() @ np.diag([0.76, 0.8, 0.78]),
    [0.008, 0.02, -0.015],
)
# Sagittal slices, thicker than their pixels.
VOXELS = from_matvec(np.array([[0, 0, 1.8], [-1.4, 0, 0], [0, -1.4, 0]]), [-75, 115, 85])
SHAPE = (158, 150, 94)


def true_mni(points):
    """Return the child's way from scanner RAS to MNI152, which bends by up to 4 mm along each axis."""
    straight = apply_affine(np.linalg.inv(TO_SCANNER), points)
    return straight + 0.004 * np.sin(np.roll(straight, 1, axis=-1) / 0.022)


@cache
def child():
    """Return the child's tissues on `VOXELS`."""
    volume = mni152_volume()
    points = apply_affine(VOXELS, np.moveaxis(np.indices(SHAPE), 0, -1)) / 1e3
    indices = apply_affine(np.linalg.inv(volume.affine), true_mni(points))
    return map_coordinates(volume.labels, np.moveaxis(indices, -1, 0), order=0)


def brain_points():
    return apply_affine(VOXELS, np.argwhere(child() == 2)[::200]) / 1e3


def mni_error(frames):
    """Return the mean error in the child's grey matter of a head's MNI positions, in millimetres."""
    points = brain_points()
    own = apply_affine(np.linalg.inv(frames.matrix("scanner RAS")), points)
    return 1e3 * np.linalg.norm(frames.convert(own, "MNI152") - true_mni(points), axis=1).mean()


def dice(one, other):
    return 2 * np.count_nonzero(one & other) / (np.count_nonzero(one) + np.count_nonzero(other))

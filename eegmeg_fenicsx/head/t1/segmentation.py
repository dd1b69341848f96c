"""Five tissues from a T1."""

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.head.geometry import LabelVolume
from eegmeg_fenicsx.head.t1.brain import brain_labels
from eegmeg_fenicsx.head.t1.images import Image, centres, covering, repeatably
from eegmeg_fenicsx.head.t1.registration import LEAST_AGREEMENT, Registration, warped_to_mni
from eegmeg_fenicsx.head.t1.scalp import head_outline
from eegmeg_fenicsx.head.t1.skull import skull_surfaces
from eegmeg_fenicsx.head.t1.suitability import fit_of_a_t1
from eegmeg_fenicsx.head.t1.template import EDGE, template
from eegmeg_fenicsx.head.volumes.shells import CSF, NAMES, SCALP, SKULL
from eegmeg_fenicsx.head.volumes.voxelize import Grid

_KEPT_EDGES = (0.00085, 0.00125)  # other voxels are resampled to 1 mm
_BRAIN_REACH = 0.002  # beyond the inner skull; farther out, as down the spinal cord, it is cut off
_LEAST_SKULL = 0.0026  # two voxels of any kept size leave no corner at which scalp and CSF meet
_LEAST_SCALP = 0.002


@repeatably()
def segment_t1(image: Image) -> tuple[LabelVolume, Image, Registration]:
    """Return the tissues, the T1 on their voxels with white matter at 1, and its way to MNI152."""
    coarse = image.coarse(EDGE)
    registration = warped_to_mni(coarse, fit_of_a_t1(coarse), bare=False)
    if registration.agreement < LEAST_AGREEMENT:
        raise ValueError(
            f"its brain is too unlike the template's (correlation {registration.agreement:.2f}). "
            "Segment it with SimNIBS's charm or FreeSurfer, or use --head mni152."
        )
    return *_tissues(image, registration), registration


def _tissues(image: Image, registration: Registration) -> tuple[LabelVolume, Image]:
    usual, from_mni = template(), np.linalg.inv(registration.to_mni)
    grid = Grid.around(_within(usual.from_scalp, 0.008, from_mni), _fine_axes(image.grid))
    t1 = _evenly_bright(image, grid, registration)
    box = Grid.around(_within(usual.from_brain, 0.004, from_mni), grid.affine)
    brain = brain_labels(Image(box.taken(t1.values, grid.affine), box.affine), registration)
    head = head_outline(t1, registration.to_mni)
    inner, outer = skull_surfaces(t1, Image(brain > 0, box.affine), Image(head, grid.affine), registration)
    brain = grid.taken(brain, box.affine)
    cavity = grid.inside(inner)
    brain *= grid.grown(cavity, _BRAIN_REACH)
    cavity |= brain > 0
    bone = grid.inside(outer) | grid.grown(cavity, _LEAST_SKULL)
    labels = np.zeros(grid.shape, np.uint8)
    for tag, mask in ((SCALP, head | grid.grown(bone, _LEAST_SCALP)), (SKULL, bone), (CSF, cavity)):
        labels[mask] = tag
    return LabelVolume(np.where(brain > 0, brain, labels), grid.affine, NAMES), t1


def _within(distances: Image, reach: float, from_mni: Floats) -> Floats:
    return transformed(from_mni, centres(distances.grid, np.abs(distances.values - reach) < 0.002))


def _fine_axes(grid: Grid) -> Floats:
    edges = grid.edges
    factors = np.where((edges > _KEPT_EDGES[0]) & (edges < _KEPT_EDGES[1]), 1, 0.001 / edges)
    return grid.affine @ np.diag([*factors, 1])


def _evenly_bright(image: Image, grid: Grid, registration: Registration) -> Image:
    """Return the image on the grid, with white matter at 1 everywhere."""
    if np.allclose(image.grid.edges, grid.edges):
        values = grid.taken(image.values, image.affine)
    else:
        values = image.coarse(0.0008).on(grid)
    small = covering(grid, 0.006)
    white = registration.white.at(centres(small, np.ones(small.shape, bool)), "nearest")
    return Image(values / Image(white.reshape(small.shape), small.affine).on(grid), grid.affine)

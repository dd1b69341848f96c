"""The skull's two surfaces, along rays from the brain to the skin.

A T1 shows where the skull ends, as the last step from dark to bright. It does not show where it begins,
since bone and CSF are both dark, so the inner surface divides the gap between the brain and that step.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.head.t1.images import Image, distance_to
from eegmeg_fenicsx.head.t1.registration import Registration
from eegmeg_fenicsx.head.t1.template import EDGE
from eegmeg_fenicsx.head.volumes.mni152 import in_mni152

_STEP = 0.0005
_ALONG = np.arange(-0.004, 0.030, _STEP)  # places on a ray, from the brain's wrapping
_WIDEST_GAP = 0.02  # between the brain and the scalp; what is dark beyond it is air
_FLUID_SHARE, _LEAST_FLUID = 0.25, 0.001  # of that gap
_THINNEST, _THICKEST, _USUAL = 0.003, 0.010, 0.006
_LEAST_SCALP = 0.002
_SOFT_TISSUE, _DARK = 0.7, 0.5  # as shares of white matter's brightness


def skull_surfaces(
    t1: Image, brain: Image, head: Image, registration: Registration
) -> tuple[Surface, Surface]:
    """Return the inner and the outer skull. `brain` and `head` are masks."""
    usual = in_mni152("inner_skull-bem", "the inner skull")
    around = _averaging(usual)
    wrapping, normals = _wrapping(usual, around, brain, registration)
    rays = wrapping[:, None] + _ALONG[:, None] * normals[:, None]
    in_head = np.logical_and.accumulate(head.at(rays) > 0.5, axis=1)
    skin = _ALONG[0] + _STEP * in_head.sum(axis=1)
    gap = _evened(_last_dark(_smoothed(around, t1.at(rays), 1), skin), around, _USUAL + 2 * _LEAST_FLUID)
    gap = np.minimum(gap, _smoothed(around, skin, 4) - _LEAST_SCALP)
    fluid = np.maximum(_FLUID_SHARE * gap, gap - _THICKEST).clip(_LEAST_FLUID)
    inner = wrapping + _smoothed(around, fluid, 20)[:, None] * normals
    outer = wrapping + np.maximum(gap, _smoothed(around, fluid, 20) + _THINNEST)[:, None] * normals
    return replace(usual, points=inner), Surface(outer, usual.triangles, "the outer skull")


def _wrapping(
    usual: Surface, around: csr_array, brain: Image, registration: Registration
) -> tuple[Floats, Floats]:
    """Lay a smooth surface over the crowns of the gyri. Return its points and normals."""
    small = brain.coarse(EDGE)
    from_brain = distance_to(small.values > 0.5, small.grid)
    points = _smoothed(around, registration.from_mni(usual.points), 4)
    normals = _normals(replace(usual, points=points), around)
    # It moves in as far as the template's brain lies from its skull, so that it spans the same hollows.
    lift = -np.full(len(points), 0.003)
    for _ in range(40):
        clear = from_brain.at(points + lift[:, None] * normals, "nearest")
        lift = _smoothed(around, lift - np.minimum(clear, 0.0002), 1)
    points = points + lift[:, None] * normals
    return points, _normals(replace(usual, points=points), around)


def _last_dark(profiles: Floats, skin: Floats) -> Floats:
    """Return where each ray last rises from dark to soft tissue, or NaN if it does not."""
    within = (_ALONG > 0) & (np.minimum(skin - _LEAST_SCALP, _WIDEST_GAP)[:, None] > _ALONG)
    beyond = np.maximum.accumulate(np.where(skin[:, None] > _ALONG, profiles, 0)[:, ::-1], axis=1)[:, ::-1]
    darkest = np.where(within, profiles, np.inf).min(axis=1, keepdims=True)
    soft = np.minimum(np.where(within, beyond, 0).max(axis=1, keepdims=True), _SOFT_TISSUE)
    level = (darkest + soft) / 2
    rises = within[:, :-1] & (profiles[:, :-1] <= level) & (profiles[:, 1:] > level)
    last = rises.shape[1] - 1 - rises[:, ::-1].argmax(axis=1)
    return np.where(rises.any(axis=1) & (darkest[:, 0] < _DARK), _ALONG[last] + _STEP / 2, np.nan)


def _evened(values: Floats, around: csr_array, usual: float) -> Floats:
    """Smooth over the surface, heeding neither missing values nor those far from their neighbours'."""
    known = np.isfinite(values)
    values, weights = np.where(known, values, usual), np.where(known, 1, 0.05)
    smooth = values
    for rounds in (40, 20, 8):
        trust = weights / (1 + ((values - smooth) / 0.002) ** 2)
        smooth = _smoothed(around, trust * values, rounds) / _smoothed(around, trust, rounds)
    return smooth


def _normals(surface: Surface, around: csr_array) -> Floats:
    normals = _smoothed(around, surface.vertex_normals(), 30)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _averaging(surface: Surface) -> csr_array:
    """Return the matrix that averages each point with its neighbours."""
    starts, ends = surface.triangles.ravel(), np.roll(surface.triangles, 1, axis=1).ravel()
    links = csr_array((np.ones(len(starts)), (starts, ends))) + diags_array(np.ones(len(surface.points)))
    return csr_array(diags_array(1 / links.sum(axis=1)) @ links)


def _smoothed(around: csr_array, values: Floats, rounds: int) -> Floats:
    for _ in range(rounds):
        values = around @ values
    return values

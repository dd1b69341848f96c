"""Evenly spaced points in the cortex, with its normals, from the cells of grey and white matter alone."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from eegmeg_fenicsx.anatomy.sheet import thinned
from eegmeg_fenicsx.core.arrays import Bools, Floats
from eegmeg_fenicsx.forward.sources.neighbourhoods import carrying_cells
from eegmeg_fenicsx.forward.sources.placing import multiples_in, require_room, surface_of
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.head.locate import OUTSIDE, locate
from eegmeg_fenicsx.head.meshing.remeshing import subdivided
from eegmeg_fenicsx.head.model import HeadModel
from eegmeg_fenicsx.head.proximity import is_within, nearest_points
from eegmeg_fenicsx.head.tissues import layer_tags

# The grey matter is probed at these heights above the white, in metres. A cortex is about 2.5 mm thick.
_HEIGHTS = 0.0004 * np.arange(1, 7)
# Normals are averaged over the neighbouring triangles, to even out the cells' steps. Where less than this
# share of them is left, they belong to a speck of white matter and give no direction.
_LEAST_AGREEMENT = 0.3
# Grey matter that holds a ball of this radius is no cortex, not even two banks that touch.
_THICK = 0.004
_DEEP_SPACING = 1.5  # times the cortex's


def cortical_points(head: HeadModel, spacing: float) -> tuple[Floats, Floats]:
    """Return points halfway through the grey matter that covers the white, and the outward normals."""
    if not 0 < spacing < np.inf:
        raise ValueError(f"The spacing must be positive, not {spacing}.")
    grey, white = _grey_and_white(head)
    cells = carrying_cells(head)
    cells = cells[np.isin(head.cell_tissues[cells], grey)]
    facets = head.interfaces.where(np.isin(head.interfaces.outside, np.searchsorted(head.tags, white)))
    surface = surface_of(head, facets.where(np.isin(facets.cells, cells)), "the white matter's surface")
    work = f"A cortex with a spacing of {spacing * 1e3:g} mm"
    require_room(head, surface.area() / spacing**2, work, "Use a larger spacing.")
    points, normals = _candidates(surface, spacing) if len(surface.triangles) else (np.zeros((0, 3)),) * 2
    if len(points):
        covered = locate(head, points + _HEIGHTS[0] * normals, cells) != OUTSIDE
        points, normals = points[covered], normals[covered]
    if not len(points):
        return points, normals
    picked = thinned(points, normals, spacing)
    points, normals = points[picked], normals[picked]
    probes = points[:, None] + _HEIGHTS[:, None] * normals[:, None]
    inside = locate(head, probes.reshape(-1, 3), cells).reshape(len(points), -1) != OUTSIDE
    middle = np.logical_and.accumulate(inside, axis=1).sum(axis=1) // 2
    return probes[np.arange(len(points)), np.minimum(middle, len(_HEIGHTS) // 2 - 1)], normals


def with_deep_grid(head: HeadModel, points: Floats, normals: Floats, spacing: float) -> tuple[Floats, Floats]:
    """Drop the cortical points of thick grey matter, and add a grid wherever sources are then missing."""
    thin = ~_in_thick_grey(head, points)
    grid = multiples_in(head, _DEEP_SPACING * spacing, carrying_cells(head))
    grid = grid[KDTree(points[thin]).query(grid)[0] > spacing] if thin.any() else grid
    return np.vstack([points[thin], grid]), np.vstack([normals[thin], np.zeros_like(grid)])


def _in_thick_grey(head: HeadModel, points: Floats) -> Bools:
    """Tell which points lie in a large ball of grey matter."""
    grey = layer_tags(head.names, "grey")
    surface, step = head.tissue_surface(grey), 0.75 * _THICK
    centres = multiples_in(head, step, np.flatnonzero(np.isin(head.cell_tissues, grey)))
    centres = centres[~is_within(surface, centres, _THICK)]
    inside = np.zeros(len(points), bool)
    if len(centres) and len(points):
        radii = np.linalg.norm(nearest_points(surface, centres)[0] - centres, axis=1)
        # The largest balls have their centres between those that were tried.
        for near in KDTree(points).query_ball_point(centres, radii + step / 2):
            inside[near] = True
    return inside


def _grey_and_white(head: HeadModel) -> tuple[list[int], list[int]]:
    grey, white = layer_tags(head.names, "grey"), layer_tags(head.names, "white")
    if not (grey and white):
        found = ", ".join(head.names.get(tag, f"tag {tag}") for tag in head.tags)
        raise ValueError(
            f"A cortex needs tissues named grey and white, but the head has {found}. Use a grid of dipoles, "
            "a cortical source space from MNE, or a head from a segmentation."
        )
    if not set(grey) & set(head.source_tags):
        raise ValueError("A cortex lies in the grey matter, so make that a source tissue.")
    return grey, white


def _candidates(surface: Surface, spacing: float) -> tuple[Floats, Floats]:
    """Return the centres of small triangles of a surface that faces the white matter, and smooth normals."""
    count = len(surface.triangles)
    corners = csr_array((np.ones(3 * count), surface.triangles.ravel(), 3 * np.arange(count + 1)))
    vectors = -surface.area_vectors()
    sums = corners @ (corners.T @ np.column_stack([vectors, np.linalg.norm(vectors, axis=1)]))
    lengths = np.linalg.norm(sums[:, :3], axis=1)
    clear = lengths > _LEAST_AGREEMENT * sums[:, 3]
    fine = subdivided(surface, spacing / 2)
    # The parts of each triangle follow one another.
    parents = np.arange(len(fine.triangles)) // (len(fine.triangles) // count)
    centres = sum(fine.points[corner] for corner in fine.triangles[clear[parents]].T) / 3
    parents = parents[clear[parents]]
    return np.asarray(centres), sums[parents, :3] / lengths[parents, None]

"""Mend the small folds of a surface, and the places where one just touches or crosses the next."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from eegmeg_fenicsx.core.arrays import Bools, Floats
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.head.meshing import surface_checks
from eegmeg_fenicsx.head.meshing.crossings import find_crossings
from eegmeg_fenicsx.head.proximity import nearest_points

# A fault is small if mending it changes the shape by no more than this, over this share of the nodes.
_LARGEST_CHANGE, _LARGEST_SHARE = 0.004, 0.1
_GAP = 0.0005  # left between surfaces that touched
_ROUNDS = 30


def untangled(surfaces: Sequence[Surface]) -> list[Surface]:
    """Return the surfaces as `surface_checks.nested` does, but with small crossings mended and told."""
    given = sorted(map(surface_checks.mended, surfaces), key=Surface.volume)
    fault = surface_checks.crossing_fault(given)
    if fault is None:
        return surface_checks.enclosing(given)
    mended = list(given)
    # From the outside in, so that the scalp, on which the sensors sit, keeps its place.
    for index in reversed(range(len(given))):
        result = _mended(given[index], mended[index + 1] if index + 1 < len(given) else None)
        if result is None:
            limits = f"{1e3 * _LARGEST_CHANGE:g} mm or {_LARGEST_SHARE:.0%} of a surface"
            fault = surface_checks.crossing_fault([given[index], *mended[index + 1 :]]) or fault
            raise ValueError(f"{fault} Only faults of up to {limits} are mended.")
        mended[index] = result
    for before, after in zip(given, mended, strict=True):
        _tell(before, after)
    return surface_checks.enclosing(mended)


def _mended(surface: Surface, outer: Surface | None) -> Surface | None:
    """Smooth a surface where it folds, and draw it in where it meets `outer`. None if that takes too much."""
    neighbours, moved = _neighbours(surface), surface
    for turn in range(_ROUNDS):
        folded, touching = _faulty_nodes(moved, outer)
        if not folded.any() and not touching.any():
            return moved if _change(surface, moved).max() <= _LARGEST_CHANGE else None
        points = moved.points.copy()
        if outer is not None and touching.any():
            points = _drawn_in(moved, outer, touching)
        for _ in range(1 + turn // 5):  # a stubborn fold needs more room
            folded = folded | (neighbours @ folded > 0)
        for _ in range(3):
            points[folded] = (points[folded] + (neighbours @ points)[folded]) / 2
        moved = replace(surface, points=points)
        if (points != surface.points).any(axis=1).mean() > _LARGEST_SHARE:
            break
    return None


def _faulty_nodes(surface: Surface, outer: Surface | None) -> tuple[Bools, Bools]:
    """Mark the nodes of the triangles that cross their own surface, and of those that meet the outer one."""
    points, triangles, count = surface.points, surface.triangles, len(surface.triangles)
    if outer is not None:
        points, triangles = (
            np.vstack([points, outer.points]),
            np.vstack([triangles, outer.triangles + len(points)]),
        )
    pairs = np.sort(find_crossings(points, triangles)[0], axis=1)
    folded, touching = np.zeros((2, len(surface.points)), bool)
    folded[triangles[pairs[pairs[:, 1] < count]]] = True
    touching[triangles[pairs[(pairs[:, 0] < count) & (pairs[:, 1] >= count), 0]]] = True
    return folded, touching


def _drawn_in(surface: Surface, outer: Surface, touching: Bools) -> Floats:
    """Move the nodes outside `outer`, or nearly so, to just inside it."""
    nearest, holders = nearest_points(outer, surface.points)
    normals = outer.vertex_normals()[outer.triangles[holders]].sum(axis=1)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    excess = np.vecdot(surface.points - nearest, normals) + _GAP
    beyond = excess > _GAP / 2
    # With all its nodes inside, a triangle can still be pierced by a corner of the outer surface.
    steps = np.where(beyond, excess, 0) if (beyond & touching).any() else _GAP * touching
    return surface.points - steps[:, None] * normals


def _neighbours(surface: Surface) -> csr_array:
    """Return the matrix that averages over each node's neighbours."""
    starts, ends = surface.triangles.ravel(), np.roll(surface.triangles, 1, axis=1).ravel()
    return csr_array((1 / np.bincount(starts)[starts], (starts, ends)))


def _change(before: Surface, after: Surface) -> Floats:
    """Return how far each node's old place is from the new surface, or its new place from the old."""
    moved = (before.points != after.points).any(axis=1)
    change = np.zeros(len(moved))
    for surface, points in ((after, before.points[moved]), (before, after.points[moved])):
        gaps = np.linalg.norm(nearest_points(surface, points)[0] - points, axis=1)
        change[moved] = np.maximum(change[moved], gaps)
    return change


def _tell(before: Surface, after: Surface) -> None:
    if count := int((before.points != after.points).any(axis=1).sum()):
        change = _change(before, after)
        warn(
            f"{before.name} crossed itself or the next surface, and was mended: {count} of its "
            f"{len(change):,} nodes moved, which changed it by at most {1e3 * change.max():.1f} mm, near "
            f"{surface_checks.place(before.points[change.argmax()])}."
        )

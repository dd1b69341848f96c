"""Mend what can be mended in closed, nested surfaces, and name the place of what cannot."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.head.meshing.crossings import find_crossings


def place(point: Floats) -> str:
    """Format a point, given in metres, for a message."""
    return "({:.1f}, {:.1f}, {:.1f}) mm".format(*(np.round(1e3 * point, 1) + 0.0))


def nested(surfaces: Sequence[Surface]) -> list[Surface]:
    """Return the surfaces clean, facing outward and innermost first, or raise a ValueError."""
    ordered = sorted(map(mended, surfaces), key=Surface.volume)
    if fault := crossing_fault(ordered):
        raise ValueError(fault)
    return enclosing(ordered)


def enclosing(ordered: list[Surface]) -> list[Surface]:
    """Return surfaces that do not cross if each lies inside the next, or raise a ValueError."""
    for inner, outer in pairwise(ordered):
        if not _encloses(outer, inner.points[0]):
            raise ValueError(
                f"{inner.name} lies outside {outer.name}, near {place(inner.points[0])}, so the surfaces are "
                "not nested. Give surfaces of one head, in one frame, each inside the next. For compartments "
                "that lie side by side, name each file's tissue with --labels."
            )
    return ordered


def mended(surface: Surface) -> Surface:
    """Join repeated points, drop unused ones and face all triangles outward. Refuse an open surface."""
    surface = _welded(surface)
    first, second, agree = _neighbours(surface)
    # Each triangle appears twice, as it is and flipped. Copies that fit their neighbours are joined.
    count = len(surface.triangles)
    rows = np.concatenate([first, first + count])
    columns = np.concatenate([second + count * ~agree, second + count * agree])
    _, labels = connected_components(
        coo_array((np.ones(len(rows), bool), (rows, columns)), shape=(2 * count, 2 * count)), directed=False
    )
    as_is, flipped = labels[:count], labels[count:]
    pieces = np.minimum(as_is, flipped)
    if (stray := pieces != np.bincount(pieces).argmax()).any():
        raise ValueError(
            f"{surface.name} has {len(np.unique(pieces))} separate pieces, one of them near "
            f"{place(surface.points[surface.triangles[stray][0, 0]])}. Keep one closed surface in each file."
        )
    if as_is[0] == flipped[0]:
        raise ValueError(f"{surface.name} is twisted, so it has no inside. Extract the surface again.")
    turn = as_is != as_is[0]
    if _turned(surface, turn).volume() < 0:
        turn = ~turn
    if turn.any():
        warn(f"{surface.name}: {turn.sum()} of {count} triangles faced inward and were turned.")
    return _turned(surface, turn)


def closed(surface: Surface) -> Surface:
    """Join repeated points, and refuse a hole. Enough for voxels, which take any folds and pieces."""
    surface = _welded(surface)
    start, end, order, first, counts = _edges(surface)
    if (odd := counts % 2 == 1).any():
        edge = order[first[odd][0]]
        near = place(surface.points[[start[edge], end[edge]]].mean(axis=0))
        raise ValueError(
            f"{surface.name} is not closed: it has a hole near {near}. Fill it, with MeshFix for example."
        )
    return surface


def _turned(surface: Surface, which: np.ndarray) -> Surface:
    return replace(surface, triangles=np.where(which[:, None], surface.triangles[:, ::-1], surface.triangles))


def _welded(surface: Surface) -> Surface:
    _, first, inverse = np.unique(surface.points + 0.0, axis=0, return_index=True, return_inverse=True)
    triangles = first[inverse.ravel()][surface.triangles]
    triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
    if len(triangles) < 4:
        raise ValueError(f"{surface.name} has too few triangles to enclose a volume. Give a closed surface.")
    used, renumbered = np.unique(triangles, return_inverse=True)
    return Surface(surface.points[used], renumbered.reshape(-1, 3), surface.name)


def _edges(surface: Surface) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    """Return the ends of the triangles' sides, their order by edge, and each edge's first side and count."""
    start, end = surface.triangles.ravel(), np.roll(surface.triangles, -1, axis=1).ravel()
    keys = np.minimum(start, end).astype(np.int64) * len(surface.points) + np.maximum(start, end)
    order = np.argsort(keys)
    _, first, counts = np.unique(keys[order], return_index=True, return_counts=True)
    return start, end, order, first, counts


def _neighbours(surface: Surface) -> tuple[Ints, Ints, np.ndarray]:
    """Return the two triangles at each edge, and whether they face the same way."""
    start, end, order, first, counts = _edges(surface)
    for faulty, fault, remedy in (
        (counts == 1, "is not closed: it has a hole", "Fill the hole"),
        (counts > 2, "is not a simple surface: three or more triangles meet at an edge", "Repair it"),
    ):
        if faulty.any():
            edge = order[first[faulty][0]]
            raise ValueError(
                f"{surface.name} {fault} near {place(surface.points[[start[edge], end[edge]]].mean(axis=0))} "
                f"({faulty.sum()} such edges). {remedy}, with MeshFix for example."
            )
    one, other = order[0::2], order[1::2]
    return one // 3, other // 3, start[one] != start[other]


def crossing_fault(surfaces: Sequence[Surface]) -> str | None:
    """Say where surfaces cross themselves or each other, if they do."""
    offsets = np.cumsum([0] + [len(surface.points) for surface in surfaces])
    pairs, where = find_crossings(
        np.concatenate([surface.points for surface in surfaces]),
        np.concatenate(
            [surface.triangles + offset for surface, offset in zip(surfaces, offsets, strict=False)]
        ),
    )
    if not len(pairs):
        return None
    owners = np.repeat(np.arange(len(surfaces)), [len(surface.triangles) for surface in surfaces])
    between = np.sort(owners[pairs], axis=1)
    # A dent through a neighbour often folds its own surface too. The neighbour is the news.
    inner, outer = between[np.argmax(between[:, 0] != between[:, 1])]
    here = where[(between == (inner, outer)).all(axis=1)]
    near = place(here[np.linalg.norm(here - here.mean(axis=0), axis=1).argmin()])
    if inner == outer:
        return (
            f"{surfaces[inner].name} crosses itself near {near}. Repair it there, with MeshFix for example."
        )
    return (
        f"{surfaces[inner].name} and {surfaces[outer].name} cross or touch near {near}. "
        "Move them apart there, so that each surface lies strictly inside the next."
    )


def _encloses(surface: Surface, point: Floats) -> bool:
    """Sum the triangles' solid angles (van Oosterom and Strackee): 4π inside and 0 outside."""
    rays = surface.points - point
    a, b, c = (rays / np.linalg.norm(rays, axis=1, keepdims=True))[surface.triangles.T]
    halves = np.arctan2(np.vecdot(a, np.cross(b, c)), 1 + np.vecdot(a, b) + np.vecdot(b, c) + np.vecdot(c, a))
    return bool(halves.sum() > np.pi)

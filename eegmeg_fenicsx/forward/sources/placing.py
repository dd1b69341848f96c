"""Find places for dipoles in cells that can carry them: on a grid, or next to a user's points."""

import numpy as np

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.memory import BYTES_PER_DIPOLE, require_memory
from eegmeg_fenicsx.core.parallel import concatenated, share
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.forward.sources.neighbourhoods import FEWEST_CELLS, carrying_cells
from eegmeg_fenicsx.head.facets import Facets, gather_surface
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.head.locate import OUTSIDE, locate
from eegmeg_fenicsx.head.model import HeadModel
from eegmeg_fenicsx.head.proximity import is_within, nearest_points
from eegmeg_fenicsx.head.tissues import layer_tags

_INSET = 1e-4  # metres inside the source tissue, for points that were outside it
# A cortical surface is closed through the corpus callosum and the ventricles, by up to this share of it.
_MEDIAL_WALL = 0.1
# The rest of it borders on the grey matter, within this many metres if both come from one MRI.
_ORDINARY_MOVE = 0.002


def require_room(head: HeadModel, count: float, work: str, remedy: str) -> None:
    """Raise a MemoryError unless this many dipoles fit."""
    require_memory(head.comm, BYTES_PER_DIPOLE * count, work, remedy)


def surface_of(head: HeadModel, facets: Facets, name: str) -> Surface:
    """Join the ranks' facets into one surface that faces out of their cells."""
    triangles = facets.triangles(head.points, head.cells)
    return gather_surface(head.comm, head.point_numbers[triangles], head.points[triangles], name)[0]


def multiples_in(head: HeadModel, spacing: float, cells: Ints) -> Floats:
    """Return the multiples of `spacing` in the ranks' cells, x varying fastest."""
    used = np.zeros(len(head.points), bool)
    used[head.cells[cells]] = True
    corners = head.points[used]
    low = np.min(head.comm.allgather(corners.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(head.comm.allgather(corners.max(axis=0, initial=-np.inf)), axis=0)
    work = f"A grid of {spacing * 1e3:g} mm"
    # The brain fills about half of its box.
    require_room(head, np.prod((high - low) / spacing) / 2, work, "Use a coarser grid.")
    steps = [slice(a, b + 1) for a, b in zip(np.ceil(low / spacing), np.floor(high / spacing), strict=True)]
    points = spacing * np.array(np.mgrid[tuple(steps[::-1])].reshape(3, -1)[::-1].T, order="C")
    return points[_lie_in(head, points, cells)]


def grid_points(head: HeadModel, spacing: float, margin: float) -> Floats:
    """Return the multiples of `spacing` that can carry a dipole, at least `margin` inside the tissue."""
    if not (0 < spacing < np.inf and margin >= 0):
        raise ValueError(f"The spacing must be positive and the margin not negative: {spacing}, {margin}.")
    points, work = multiples_in(head, spacing, head.source_cells()), f"A grid of {spacing * 1e3:g} mm"
    if margin:
        surface = head.tissue_surface(head.source_tags)
        near = is_within(surface, points[share(len(points), head.comm)], margin)
        points = points[~concatenated(head.comm, near)]
    if not len(points):
        raise ValueError(f"{work} with a margin of {margin * 1e3:g} mm has no point in the source tissue.")
    carried = _lie_in(head, points, carrying_cells(head))
    if not carried.any():
        raise ValueError(f"{work} meets only specks of the source tissue. Use a finer mesh or grid.")
    if not carried.all():
        log.info(
            f"The grid leaves out {(~carried).sum():,} of {len(points):,} points, which lie on specks of "
            "tissue too small to carry a dipole."
        )
    return points[carried]


def moved_in(head: HeadModel, given: Floats, tolerance: float, *, cortical: bool) -> tuple[Floats, Ints]:
    """Return the nearest places that can carry a dipole, and their cells as `locate` gives them.

    Args:
        head: The head.
        given: The points, the same on every rank.
        tolerance: How far a point may lie outside the source tissue.
        cortical: Whether the points are those of a cortical surface.
    """
    cells = carrying_cells(head)
    hosts = locate(head, given, cells)
    astray = np.flatnonzero(hosts == OUTSIDE)
    if not len(astray):
        return given, hosts
    surface = surface_of(head, head.interfaces.where(np.isin(head.interfaces.cells, cells)), "sources")
    if not len(surface.triangles):
        raise ValueError(
            f"The source tissue, {_source_names(head)}, has too few cells to carry a dipole: no piece of it "
            f"has {FEWEST_CELLS}. Use a finer mesh, or another source tissue."
        )
    nearest, triangles = nearest_points(surface, given[astray])
    far = astray[~(np.linalg.norm(nearest - given[astray], axis=1) <= tolerance)]
    if len(far):
        _refuse_strays(head, given, far, tolerance, cortical)
    inward = -Surface(surface.points, surface.triangles[triangles]).area_vectors()
    inset = nearest + _INSET * inward / np.linalg.norm(inward, axis=1, keepdims=True)
    points = given.copy()
    # At a sharp edge the inset can leave the tissue again; the surface itself belongs to it.
    points[astray] = np.where(_lie_in(head, inset, cells)[:, None], inset, nearest)
    on_specks = int(_lie_in(head, given[astray], head.source_cells()).sum())
    _tell_moves(np.linalg.norm(points - given, axis=1), len(astray), on_specks, cortical)
    return points, locate(head, points, cells)


def _lie_in(head: HeadModel, points: Floats, cells: Ints) -> Bools:
    return locate(head, points, cells) != OUTSIDE if len(points) else np.zeros(0, bool)


def _source_names(head: HeadModel) -> str:
    return " and ".join(head.names.get(tag, f"tag {tag}") for tag in head.source_tags)


def _refuse_strays(head: HeadModel, given: Floats, far: Ints, tolerance: float, cortical: bool) -> None:
    """Raise a ValueError unless the `far` points lie near a speck, or on a cortex's medial wall."""
    far = far[~_lie_in(head, given[far], head.source_cells())]
    if not len(far):
        return
    surface = head.tissue_surface(head.source_tags)
    distances = np.linalg.norm(nearest_points(surface, given[far])[0] - given[far], axis=1)
    far, distances = far[~(distances <= tolerance)], distances[~(distances <= tolerance)]
    white = layer_tags(head.names, "white")
    inner = np.flatnonzero(np.isin(head.cell_tissues, white + layer_tags(head.names, "csf") if white else []))
    in_brain = _lie_in(head, given[far], inner).all()
    if not len(far) or (in_brain and cortical and len(far) <= _MEDIAL_WALL * len(given)):
        return
    worst = distances.argmax()
    remedy = (
        "They lie in the white matter or the CSF. Raise the tolerance to have them moved, add the white "
        "matter to the source tissue, or use a grid, which keeps to the source tissue."
        if in_brain
        else "Check their units and frame, or the choice of source tissue."
    )
    raise ValueError(
        f"Source {far[worst]} at {given[far[worst]].round(4).tolist()} m lies "
        f"{distances[worst] * 1e3:.1f} mm outside the source tissue, {_source_names(head)}; {len(far)} "
        f"source(s) exceed the tolerance of {tolerance * 1e3:g} mm. {remedy}"
    )


def _tell_moves(moves: Floats, count: int, on_specks: int, cortical: bool) -> None:
    text = f"Moved {count:,} source(s) into the source tissue, by at most {moves.max() * 1e3:.2f} mm."
    if on_specks:
        text += f" Of these, {on_specks:,} lay on specks of it that are too small to carry a dipole."
    large = int((moves > _ORDINARY_MOVE).sum())
    if cortical and large:
        text += f" {large:,} of all {len(moves):,} moved by more than {_ORDINARY_MOVE * 1e3:g} mm."
    (log.info if cortical and large <= _MEDIAL_WALL * len(moves) else warn)(text)

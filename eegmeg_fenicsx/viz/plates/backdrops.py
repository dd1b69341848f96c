"""The anatomy behind a view: nilearn's glass brain, a shaded head, or a slice."""

import json
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFilter
from scipy.ndimage import gaussian_filter

from eegmeg_fenicsx.anatomy.frames import MNI
from eegmeg_fenicsx.anatomy.masks import STEP
from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.viz.drawing.colours import MASK_COLOUR, MUTED
from eegmeg_fenicsx.viz.drawing.marks import Lines, Mark, Raster, contours
from eegmeg_fenicsx.viz.plates.views import MM, VIEWS, View
from eegmeg_fenicsx.viz.subject.anatomy import Anatomy, cube_around

_PIXELS = 320
# For a view along x, y and z: nilearn's drawing, and its scale and offset to MNI millimetres.
_GLASS = (
    ("side", (0.38, 0.38), (-108, -70)),
    ("back", (0.39, 0.39), (-73, -73)),
    ("top", (0.36, 0.37), (-71, -107)),
)
_ALONG = np.linspace(0, 1, 6)[:, None]
_BEZIER = np.array([1, 3, 3, 1]) * _ALONG ** np.arange(4) * (1 - _ALONG) ** np.arange(3, -1, -1)


def nilearn_file(*parts: str) -> Path:
    """Find one of nilearn's files without importing it, which takes over two seconds."""
    spec = find_spec("nilearn")
    return Path(spec.origin).parent.joinpath(*parts) if spec and spec.origin else Path(*parts)


@cache
def glass_brain(view: View) -> list[Mark]:
    """Return the outlines of MNI152's brain. Empty if this version of nilearn keeps them elsewhere."""
    name, scale, offset = _GLASS[view.depth]
    file = nilearn_file("plotting", "glass_brain_files", f"brain_schematics_{name}.json")
    marks: list[Mark] = []
    for stroke in json.loads(file.read_text())["paths"] if file.exists() else []:
        pieces = [np.array(item["pts"]) for item in stroke["items"]]
        paths = [
            np.multiply(scale, _BEZIER @ piece if len(piece) == 4 else piece) + offset for piece in pieces
        ]
        colour = "#4a5463" if stroke["edgecolor"] == "#000000" else "#b4bac4"
        marks.append(Lines(paths, colour, 0.55 * stroke["linewidth"]))
    return marks


def see_through(view: View, anatomy: Anatomy) -> tuple[list[Mark], list[Mark]]:
    """Return a shaded head and no lines, or in MNI152 no head and the glass brain's lines."""
    if anatomy.frame == MNI and all(map(glass_brain, VIEWS)):
        return [], glass_brain(view)
    return [shaded_head(view, anatomy, anatomy.box, see_through=True)], []


def shaded_head(view: View, anatomy: Anatomy, box: Floats, *, see_through: bool) -> Raster:
    """Draw the head as pale shaded bodies. Seen through, the brain lies over the scalp."""
    side = 2 * _PIXELS
    image = Image.new("L", (side, side), 255)
    pen = ImageDraw.Draw(image)
    for name, surface in anatomy.surfaces.items():
        order = np.argsort(surface.points[surface.triangles].mean(axis=1) @ view.toward_viewer)
        triangles = surface.triangles[order[surface.area_vectors()[order] @ view.toward_viewer > 0]]
        facing = np.clip(shading_normals(surface) @ view.toward_viewer, 0, 1)[triangles].mean(axis=1)
        greys = 184 + 61 * facing if name == "scalp" else 158 + 69 * facing
        corners = view.flat(surface.points - box[0])[triangles] * side / (MM * np.ptp(box[:, 0]))
        for outline, grey in zip(corners.reshape(-1, 6).tolist(), greys.astype(int).tolist(), strict=True):
            pen.polygon(outline, grey)
        if not see_through:
            break
    return Raster(np.asarray(image.reduce(2).filter(ImageFilter.GaussianBlur(0.8))), view.extent(box))


def head_slice(view: View, anatomy: Anatomy, box: Floats, level: float) -> list[Mark]:
    """Draw the MRI at this depth, or else the outlines of the surfaces."""
    step = float(np.ptp(box[:, 0])) / _PIXELS
    first = box[0] + step / 2
    first[view.depth] = level
    if anatomy.mri:
        shape = tuple(1 if axis == view.depth else _PIXELS for axis in range(3))
        return [Raster(anatomy.mri.sample(first, step, shape).squeeze().T, view.extent(box))]
    columns, rows = view.flat(first + step * np.arange(_PIXELS)[:, None]).T
    cuts = [view.flat(cross_section(surface, view.depth, level)) for surface in anatomy.surfaces.values()]
    layers = sum((_enclosed(lines, columns, rows) for lines in cuts), np.zeros((_PIXELS, _PIXELS)))
    shades = Raster((255 - 17 * layers).astype(np.uint8), view.extent(box))
    return [shades, *(Lines(lines, MUTED, 0.9) for lines in cuts)]


def mask_outline(view: View, anatomy: Anatomy, level: float | None = None) -> list[Mark]:
    """Outline the mask where the slice at this depth cuts it, or else its whole shadow."""
    if (mask := anatomy.mask) is None:
        return []
    box = cube_around(mask.rim, 4 * STEP)
    count = int(np.ptp(box[:, 0]) / STEP)
    ticks = np.linspace(box[0], box[1], 2 * count + 1)[1::2].T
    plane = np.zeros((count * count, 3))
    plane[:, [view.across, view.up]] = np.reshape(np.meshgrid(ticks[view.across], ticks[view.up]), (2, -1)).T
    inside = np.zeros(len(plane), bool)
    for depth in ticks[view.depth, ::2] if level is None else [level]:
        plane[:, view.depth] = depth
        inside |= mask.holds(plane)
    paths = contours(gaussian_filter(1.0 * inside.reshape(count, count), 0.7), view.extent(box), 0.45)
    return [Lines(paths, MASK_COLOUR, 1.4, label=mask.name)]


def _enclosed(lines: Floats, columns: Floats, rows: Floats) -> Ints:
    """Return 1 for the pixels with an odd number of these (lines, 2, 2) lines to their left, else 0."""
    line, row = np.nonzero((lines[:, 0, 1:] > rows) != (lines[:, 1, 1:] > rows))
    (x, y), (dx, dy) = lines[line, 0].T, (lines[line, 1] - lines[line, 0]).T
    crossings = np.zeros((len(rows), len(columns) + 1), dtype=np.int64)
    np.add.at(crossings, (row, np.searchsorted(columns, x + dx * (rows[row] - y) / dy)), 1)
    return crossings.cumsum(axis=1)[:, :-1] % 2


def cross_section(surface: Surface, axis: int, level: float) -> Floats:
    """Return the (segments, 2, 3) lines in which a coordinate plane cuts the surface."""
    starts = surface.points[surface.triangles]
    ends = np.roll(starts, -1, axis=1)
    cut = (starts[..., axis] > level) != (ends[..., axis] > level)
    starts, steps = starts[cut], (ends - starts)[cut]
    return (starts + steps * ((level - starts[:, axis]) / steps[:, axis])[:, None]).reshape(-1, 2, 3)


def shading_normals(surface: Surface) -> Floats:
    """Vertex normals, with zero where flat triangles leave none."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(surface.vertex_normals())

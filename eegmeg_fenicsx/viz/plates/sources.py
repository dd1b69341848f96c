"""Three views of the current, with each source, its direction and its credible region."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter, grey_dilation
from scipy.spatial.distance import cdist

from eegmeg_fenicsx.core.arrays import Bools, Floats
from eegmeg_fenicsx.viz.drawing.colours import INK, REGION_COLOUR, Scale, translucent
from eegmeg_fenicsx.viz.drawing.marks import Dots, Lines, Mark, Plate, Raster, Text, contours
from eegmeg_fenicsx.viz.plates.backdrops import head_slice, mask_outline, see_through
from eegmeg_fenicsx.viz.plates.views import MM, VIEWS, View
from eegmeg_fenicsx.viz.subject.anatomy import Anatomy, cube_around
from eegmeg_fenicsx.viz.subject.findings import MOST_PEAKS, Findings

THRESHOLD = 0.05
_DISC_PIXELS = 5.5
_SMALLEST_DISC = 0.014  # of the picture's side
_TAIL = 0.085  # of the picture's side
_NEARBY = 0.025
_SLAB = 0.005  # on either side of a slice


def overview_plates(runs: Sequence[Findings], anatomy: Anatomy) -> list[Plate]:
    """For each run, the largest current along each line of sight if it has a map, and all its sources."""
    box = anatomy.box
    behind = {view: see_through(view, anatomy) for view in VIEWS}
    outlines = {view: mask_outline(view, anatomy) for view in VIEWS}
    is_glass = not behind[VIEWS[0]][0]
    plates = []
    for findings in runs:
        scale, panels = scale_up_to(*findings.current) if findings.maps else None, []
        for view in VIEWS:
            marks = [*behind[view][0], *behind[view][1], *outlines[view]]
            if scale:
                marks.append(_current(view, box, findings, findings.current[1], scale))
            for number in range(len(findings.foci)):
                marks += _focus(view, box, findings, number, np.ones(len(findings.positions), bool))
            marks += [view.cross_hairs(box, anatomy.truth), *view.letters(box)]
            panels.append(view.panel(box, marks, bare=is_glass))
        title = "Seen through the brain" if is_glass else f"Seen through the head, in {anatomy.frame_words}"
        plates.append(Plate(title, panels, scale))
    return plates


def supposition_plate(centre: Floats, radius: float, anatomy: Anatomy) -> Plate:
    """A dashed ball, with neither the dot nor the colour of a source."""
    box, turn, panels = anatomy.box, np.linspace(0, 2 * np.pi, 73), []
    circle = MM * radius * np.column_stack([np.cos(turn), np.sin(turn)])
    for view in VIEWS:
        head, lines = see_through(view, anatomy)
        ball = Lines(
            [view.flat(centre) + circle], INK, dashed=True, label="where it would lie, if there is a source"
        )
        panels.append(
            view.panel(
                box, [*head, *lines, *mask_outline(view, anatomy), ball, *view.letters(box)], bare=not head
            )
        )
    return Plate(f"A supposition, not a finding, in {anatomy.frame_words}", panels)


def slice_plates(findings: Findings, anatomy: Anatomy) -> list[Plate]:
    """For each of the strongest sources, the three slices through it."""
    return [_slice_plate(findings, anatomy, number) for number in range(min(len(findings.foci), MOST_PEAKS))]


def scale_up_to(label: str, values: Floats) -> Scale:
    return Scale(label, 0.0, float(values.max()) or 1.0)


def opacity(shares: Floats) -> Floats:
    """Weak currents fade, so that the anatomy shows through them. `shares` are of the scale's maximum."""
    return np.where(shares > THRESHOLD, np.minimum(0.9, 0.15 + 2 * shares), 0.0)


def _slice_plate(findings: Findings, anatomy: Anatomy, number: int) -> Plate:
    label, values = findings.current
    focus = findings.foci[number]
    centre, on_mri = focus.position, anatomy.mri is not None
    # Without an MRI the overview has shown all the anatomy, so these views close in.
    box = anatomy.box if on_mri else cube_around(centre[None], _NEARBY + focus.radius)
    distances = cdist([each.position for each in findings.foci], findings.positions)
    is_near = distances[number] <= distances[number].min() + _NEARBY + focus.radius
    values = values * (is_near & (distances.argmin(axis=0) == number))
    scale = scale_up_to(label, values)
    truth = anatomy.truth[np.linalg.norm(anatomy.truth - centre, axis=1) < _NEARBY]
    panels = []
    for view in VIEWS:
        level = centre[view.depth]
        in_slab = np.abs(findings.positions[:, view.depth] - level) <= max(findings.spacing, _SLAB)
        marks = [
            *head_slice(view, anatomy, box, level),
            _current(view, box, findings, values * in_slab, scale),
            *mask_outline(view, anatomy, level),
            *_focus(view, box, findings, number, in_slab),
            view.cross_hairs(box, truth),
            *view.letters(box, on_black=on_mri),
        ]
        title = f"{view.name}, {'xyz'[view.depth]} = {MM * focus.coordinates[view.depth]:z.0f} mm"
        panels.append(view.panel(box, marks, title.replace("-", "−"), bare=on_mri))
    name = f"{'source' if focus.source else 'peak'} {number + 1}"
    return Plate(f"Slices through {name}, in {anatomy.frame_words}", panels, scale)


def _current(view: View, box: Floats, findings: Findings, values: Floats, scale: Scale) -> Raster:
    shown = values > THRESHOLD * scale.high
    image = _largest_in_sight(view, box, findings.positions[shown], values[shown], findings.spacing)
    colours = scale.paint(grey_dilation(image, 3) * (image == 0) + image)  # no dark fringe where it fades
    return Raster(translucent(colours, gaussian_filter(opacity(image / scale.high), 0.6)), view.extent(box))


def _focus(view: View, box: Floats, findings: Findings, number: int, shown: Bools) -> list[Mark]:
    """The shadow of the region's shown part, a dot with a tail along the current, and the source's number."""
    focus, marks = findings.foci[number], list[Mark]()
    if focus.source is not None:
        region = findings.positions[focus.source.region[shown[focus.source.region]]]
        shadow = _largest_in_sight(view, box, region, np.ones(len(region)), findings.spacing)
        outline = contours(gaussian_filter(np.pad(shadow[1:-1, 1:-1], 1), 2), view.extent(box), 0.4)
        marks.append(Lines(outline, REGION_COLOUR, 1.5))
    place, tail = view.flat(focus.position), np.zeros(2)
    if (direction := focus.orientation()) is not None:
        tail = view.flat(_TAIL * np.ptp(box[:, 0]) * direction)
        marks.append(Lines([np.array([place - findings.rhythmic * tail, place + tail])], INK, 1.6, halo=True))
    away_from_tail = (-13 if tail[0] > 0 else 13, -13 if tail[1] > 0 else 13)
    return [
        *marks,
        Dots(place[None], size=5, halo=True),
        Text(place, str(number + 1), INK, away_from_tail, True),
    ]


def _largest_in_sight(view: View, box: Floats, points: Floats, values: Floats, spacing: float) -> Floats:
    """Rasterize the largest value along each line of sight. Points become discs that just cover a grid."""
    side = np.ptp(box[:, 0])
    disc = max(0.72 * spacing, _SMALLEST_DISC * side)
    pixels = max(32, int(_DISC_PIXELS * side / disc))
    radius = disc * pixels / side
    columns, rows = np.floor(view.flat(points - box[0]) / (MM * side) * pixels).astype(int).T
    inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < pixels)
    image = np.zeros((pixels, pixels))
    np.maximum.at(image, (rows[inside], columns[inside]), values[inside])
    if inside.any():
        reach = int(radius)
        offsets = np.arange(-reach, reach + 1)
        used = tuple(
            slice(max(0, each[inside].min() - reach), each[inside].max() + reach + 1)
            for each in (rows, columns)
        )
        footprint = np.hypot(offsets[:, None], offsets) <= radius
        image[used] = grey_dilation(image[used], footprint=footprint, mode="constant")
    return image

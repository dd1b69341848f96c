"""Single events' sources by their group."""

from collections.abc import Sequence

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.viz.analysis import Event
from eegmeg_fenicsx.viz.drawing.colours import MUTED, SERIES
from eegmeg_fenicsx.viz.drawing.marks import Dots, Plate
from eegmeg_fenicsx.viz.plates.backdrops import mask_outline, see_through
from eegmeg_fenicsx.viz.plates.views import VIEWS
from eegmeg_fenicsx.viz.subject.anatomy import Anatomy


def event_plate(events: Sequence[Event], to_picture: Floats, anatomy: Anatomy) -> Plate | None:
    """None if no event has a listed source. `to_picture` leads from their frame to that of `anatomy`."""
    places: dict[int, list[Floats]] = {}
    for event in sorted(events, key=lambda event: event.group or np.inf):
        if event.position is not None:
            places.setdefault(event.group or 0, []).append(transformed(to_picture, event.position))
    if not places:
        return None
    panels = []
    for view in VIEWS:
        head, lines = see_through(view, anatomy)
        dots = [
            Dots(
                view.flat(np.array(points)),
                SERIES[(group - 1) % len(SERIES)] if group else MUTED,
                5,
                square=group > len(SERIES),
                halo=True,
                label=f"group {group}" if group else "in no group",
            )
            for group, points in places.items()
        ]
        marks = [*head, *lines, *mask_outline(view, anatomy), *dots, *view.letters(anatomy.box)]
        panels.append(view.panel(anatomy.box, marks, bare=not head))
    return Plate(f"Each event's source, in {anatomy.frame_words}", panels)

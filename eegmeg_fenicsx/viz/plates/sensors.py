"""Sensors: what each kind is called, and where they are on the head."""

from typing import NamedTuple

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.sensors.alignment import heights
from eegmeg_fenicsx.viz.drawing.colours import MUTED, SERIES
from eegmeg_fenicsx.viz.drawing.marks import Axis, Dots, Lines, Mark, Panel, Plate
from eegmeg_fenicsx.viz.plates.backdrops import shaded_head
from eegmeg_fenicsx.viz.plates.views import MM, View
from eegmeg_fenicsx.viz.run import SensorLayout
from eegmeg_fenicsx.viz.subject.anatomy import Anatomy

_SIDES = (View("From the right", 1, 2), View("From the front", 0, 2, mirrored=True), View("From above", 0, 1))


class SensorType(NamedTuple):
    """A heading, the plural in a sentence, the unit with its factor from SI, and how one is marked."""

    title: str
    plural: str
    unit: str
    factor: float
    colour: str
    size: float = 3.7
    square: bool = False

    def dots(self, points: Floats) -> Dots:
        return Dots(points, self.colour, self.size, self.square)


_TYPES = {
    "eeg": SensorType("EEG", "EEG electrodes", "µV", 1e6, SERIES[1]),
    "ecog": SensorType("ECoG", "ECoG contacts", "µV", 1e6, SERIES[3], 3),
    "seeg": SensorType("sEEG", "sEEG contacts", "µV", 1e6, SERIES[2], 3),
    "dbs": SensorType("DBS contacts", "DBS contacts", "µV", 1e6, SERIES[4], 3),
    "mag": SensorType("Magnetometers", "magnetometers", "fT", 1e15, SERIES[0], 3.4, True),
    "opm": SensorType("OPMs", "optically pumped magnetometers", "fT", 1e15, SERIES[0], 3.4, True),
    "axial": SensorType("Axial gradiometers", "axial gradiometers", "fT", 1e15, SERIES[5], 4.2, True),
    "grad": SensorType("Planar gradiometers", "planar gradiometers", "fT/cm", 1e13, SERIES[5], 5.8, True),
}


def sensor_type(kind: str) -> SensorType:
    return _TYPES.get(kind) or SensorType(kind, f"{kind} channels", "SI units", 1.0, SERIES[2], 3)


def placed_by_kind(sensors: SensorLayout) -> dict[str, Floats]:
    """The known positions of each kind, those with large marks first so that they hide no others."""
    places = {kind: sensors.positions[rows] for kind, rows in sensors.rows_by_kind().items()}
    known = {kind: points[np.isfinite(points).all(axis=1)] for kind, points in places.items()}
    largest_first = sorted(known, key=lambda kind: -sensor_type(kind).size)
    return {kind: known[kind] for kind in largest_first if len(known[kind])}


def sensor_plate(sensors: SensorLayout, anatomy: Anatomy) -> Plate:
    """Three sides of the head, and the sensors' distances from the scalp if it is known."""
    places = placed_by_kind(sensors)
    box, panels = anatomy.box_with(*places.values()), []
    for view in _SIDES:
        far: list[Mark] = []
        near: list[Mark] = []
        for kind, points in places.items():
            depths = points @ view.toward_viewer
            is_near = depths >= (depths.min() + depths.max()) / 2 - 0.02
            far.append(sensor_type(kind).dots(view.flat(points[~is_near]))._replace(opacity=0.18))
            label = f"{sensor_type(kind).title} ({len(points)})"
            near.append(sensor_type(kind).dots(view.flat(points[is_near]))._replace(halo=True, label=label))
        head = shaded_head(view, anatomy, box, see_through=False)
        panels.append(view.panel(box, [head, *far, *near, *view.letters(box)]))
    if anatomy.scalp and places:
        panels.append(_height_panel(places, anatomy.scalp))
    return Plate("Sensors on the head", panels)


def _height_panel(places: dict[str, Floats], scalp: Surface) -> Panel:
    groups = []
    for kind, points in places.items():
        rising = np.column_stack([np.linspace(0, 100, len(points)), np.sort(MM * heights(scalp, points))])
        groups.append(sensor_type(kind).dots(rising))
    y = Axis.around("height (mm)", np.concatenate([[-5, 5], *(group.points[:, 1] for group in groups)]))
    level = Lines([np.array([[-5.0, 0], [105, 0]])], MUTED, 0.6)
    return Panel("Height above the scalp", Axis("sensors, nearest first (%)", -5, 105), y, [level, *groups])

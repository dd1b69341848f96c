"""Measured against predicted signals over the head."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.viz.drawing.colours import DIVERGING, INK, MUTED, SERIES, Pixels, Scale, translucent
from eegmeg_fenicsx.viz.drawing.marks import (
    Axis,
    Dots,
    Lines,
    Mark,
    Panel,
    Plate,
    Raster,
    Text,
    contours,
    curves,
)
from eegmeg_fenicsx.viz.plates.sensors import sensor_type
from eegmeg_fenicsx.viz.plates.signals import Signals, rms, signals_by_kind
from eegmeg_fenicsx.viz.subject.findings import Findings

_SAME_PLACE = 0.001
_INSIDE_THE_HEAD = ("seeg", "ecog", "dbs")
_NAMES = ("Measured", "Predicted", "Difference")
_PIXELS = 96
_EXTENT = (-1.0, 1.0, -1.0, 1.0)
_REACH = 0.1  # beyond the outer sensors, in radii of the head. Further out, a map would be a guess.
_TURN = np.linspace(0, 2 * np.pi, 91)
_HEAD = [
    np.column_stack([np.cos(_TURN), np.sin(_TURN)]),
    np.array([[-0.12, 0.993], [0, 1.12], [0.12, 0.993]]),
]


class ScalpFields(NamedTuple):
    """The sensors in the unit disc, (images, rows, columns) values, and how far sensors cover each pixel."""

    places: Floats
    fields: Floats
    cover: Floats
    scale: Scale

    def painted(self) -> Pixels:
        return translucent(self.scale.paint(self.fields), np.broadcast_to(self.cover, self.fields.shape))


def topography_plates(findings: Findings) -> list[Plate]:
    """One plate for each kind of sensor, when the prediction is strongest, or of a rhythm's main pattern.

    Where nothing was found, the measured signals choose the time.
    """
    if not (by_kind := signals_by_kind(findings)):
        return []
    guide = [
        (each.predicted if findings.foci else each.measured) / (np.abs(each.measured).max() or 1)
        for each in by_kind
    ]
    label, times = findings.time_axis()
    if findings.rhythmic:
        weights = np.linalg.svd(np.vstack(guide), full_matrices=False)[2][0] / np.sqrt(len(times))
        when = ", main pattern"
    else:
        sample = int(np.argmax(sum(rms(each) for each in guide)))
        weights = 1.0 * (np.arange(len(times)) == sample)
        when = "" if label == "sample" else f" at {times[sample]:z.0f} ms".replace("-", "−")
    return [_plate(each, weights, findings.centre, sensor_type(each.kind).title + when) for each in by_kind]


def scalp_fields(kind: str, offsets: Floats, values: Floats, pixels: int = _PIXELS) -> ScalpFields | None:
    """Interpolate each row of values. None unless these sensors, about the head's centre, cover the head."""
    if kind in _INSIDE_THE_HEAD or not np.isfinite(offsets).all():
        return None
    # Sensors at one place, such as planar gradiometers, measure components of one vector.
    sites = np.array([min(near) for near in KDTree(offsets).query_ball_point(offsets, _SAME_PLACE)])
    first = np.unique(sites)
    places = _flattened(offsets[first])
    if len(first) < 8 or np.linalg.matrix_rank(places - places[0], tol=0.01) < 2:
        return None
    if combined := len(first) < 0.75 * len(sites):
        values = np.array([rms(values[:, sites == site].T) for site in first]).T
    else:
        values = values[:, first]
    high, unit = float(np.abs(values).max()) or 1.0, sensor_type(kind).unit
    scale = Scale(f"RMS at each site ({unit})", 0, high) if combined else Scale(unit, -high, high, DIVERGING)
    return ScalpFields(places, *_interpolated(places, values, pixels), scale)


def head_panel(title: str, scalp: ScalpFields, picture: Pixels, levels: Sequence[Floats] = ()) -> Panel:
    marks: list[Mark] = [
        Raster(picture, _EXTENT),
        Lines(levels, INK, 0.4, 0.45),
        Lines(_HEAD, INK, 1),
        Dots(scalp.places, size=1.4),
        Text((-0.72, 0.97), "L", MUTED),
        Text((0.72, 0.97), "R", MUTED),
    ]
    return Panel(title, Axis("", -1.1, 1.1), Axis("", -1.05, 1.15), marks, bare=True)


def _plate(signals: Signals, weights: Floats, centre: Floats, title: str) -> Plate:
    measured, predicted = signals.measured @ weights, signals.predicted @ weights
    values = np.array([measured, predicted, measured - predicted])
    if (scalp := scalp_fields(signals.kind, signals.positions - centre, values)) is None:
        return _channel_plate(values, title, sensor_type(signals.kind).unit)
    levels = np.linspace(scalp.scale.low, scalp.scale.high, 10)[1:-1]
    panels = [
        head_panel(
            name, scalp, picture, contours(np.where(scalp.cover > 0.9, field, np.nan), _EXTENT, *levels)
        )
        for name, field, picture in zip(_NAMES, scalp.fields, scalp.painted(), strict=True)
    ]
    return Plate(title, panels, scalp.scale)


def _channel_plate(values: Floats, title: str, unit: str) -> Plate:
    """For sensors that do not cover the head."""
    measured, predicted = curves(np.arange(values.shape[1], dtype=np.float64), values[:2])
    marks = [Dots(measured, label="measured"), Dots(predicted, SERIES[1], 3, square=True, label="predicted")]
    x, y = Axis.around("channel", measured[:, 0], whole=True), Axis.around(unit, values[:2])
    return Plate(title, [Panel("Measured and predicted", x, y, marks)], aspect=0.62)


def _flattened(offsets: Floats) -> Floats:
    """Project into the unit disc, with the radius proportional to the angle from the top of the head."""
    polar = np.arctan2(np.hypot(offsets[:, 0], offsets[:, 1]), offsets[:, 2])
    azimuth = np.arctan2(offsets[:, 1], offsets[:, 0])
    return (0.95 * polar / (polar.max() or 1) * np.array([np.cos(azimuth), np.sin(azimuth)])).T


def _interpolated(places: Floats, values: Floats, side: int) -> tuple[Floats, Floats]:
    """Return an image for each row of values, and how far each pixel is covered by sensors, from 0 to 1."""
    from scipy.interpolate import RBFInterpolator

    ticks = (2 * np.arange(side) + 1) / side - 1
    pixels = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    # Multiquadrics level off beyond the outer sensors, where splines would run away.
    fields = RBFInterpolator(places, values.T, kernel="multiquadric", epsilon=8, smoothing=1e-6)(pixels)
    sides = ConvexHull((places[:, None] + _REACH * _HEAD[0][::5]).reshape(-1, 2)).equations
    outside = np.maximum((pixels @ sides[:, :2].T + sides[:, 2]).max(axis=1), np.hypot(*pixels.T) - 1)
    cover = np.clip(0.5 - outside * side / 2, 0, 1)
    return fields.T.reshape(-1, side, side), cover.reshape(side, side)

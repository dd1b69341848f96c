"""The distributed map and the topographies at each of some times, for the page's slider."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, grey_dilation

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.viz.analysis import ActivityMap, Analysis, Epoch
from eegmeg_fenicsx.viz.drawing.colours import HEAT, Pixels, Scale, translucent
from eegmeg_fenicsx.viz.drawing.marks import Plate, Raster
from eegmeg_fenicsx.viz.plates.backdrops import see_through
from eegmeg_fenicsx.viz.plates.sensors import sensor_type
from eegmeg_fenicsx.viz.plates.signals import in_unit, rms
from eegmeg_fenicsx.viz.plates.topographies import head_panel, scalp_fields
from eegmeg_fenicsx.viz.plates.views import MM, VIEWS, View
from eegmeg_fenicsx.viz.subject.anatomy import Anatomy
from eegmeg_fenicsx.viz.subject.findings import Findings

_MOST_FRAMES = 160
_MOST_MARKED = 40  # further frames. All of a panel's stand in one WebP image, at most 16,383 pixels high.
_MAP_PIXELS, _SCALP_PIXELS = 80, 64
_NOISE = 1.0  # a map's usual value without a source
_LEAST_TOP = 10.0  # of the colour bar. Noise reaches 3 or 4 somewhere, which must stay pale.
_FADE = 0.12  # the share of the colour bar over which the map becomes opaque


class Reel(NamedTuple):
    """A plate, and for each of its panels the (times, rows, columns, 4) frames of its last raster."""

    plate: Plate
    frames: Sequence[Pixels]


class Film(NamedTuple):
    """`times` are in seconds, and the plates show `times[first]`."""

    times: Floats
    first: int
    brain: Reel | None
    scalps: list[Reel]


def make_film(analysis: Analysis, in_brain: Findings, brain: Anatomy, upright: Findings) -> Film | None:
    """It opens at the window's strongest time. A rhythm has one frame, and no topography."""
    activity = analysis.map
    epoch = analysis.epoch if analysis.epoch and len(analysis.epoch.times) > 1 else None
    if activity:
        times, strength = activity.times, activity.magnitudes.max(axis=0)
    elif epoch and not upright.rhythmic:
        times, strength = epoch.times, _strength(upright, epoch)
    else:
        return None
    start, stop = (epoch and epoch.window) or upright.window or (times[0], times[-1])
    strongest = int(np.argmax(strength * ((times >= start) & (times <= stop))))
    peaks = [focus.peak_time(epoch) for focus in upright.foci[:_MOST_MARKED]]
    step = -(-len(times) // _MOST_FRAMES)
    kept = np.union1d(
        np.arange(strongest % step, len(times), step),
        _nearest(times, np.array([peak for peak in peaks if peak is not None])),
    )
    first = int(np.searchsorted(kept, strongest))
    return Film(
        times[kept],
        first,
        _map_reel(activity, kept, first, in_brain, brain) if activity else None,
        _scalp_reels(upright, epoch, times[kept], first) if epoch and not upright.rhythmic else [],
    )


def _strength(findings: Findings, epoch: Epoch) -> Floats:
    kinds = [rms(in_unit(kind, epoch.data[rows])) for kind, rows in findings.sensors.rows_by_kind().items()]
    return sum((each / (each.max() or 1) for each in kinds), np.zeros(len(epoch.times)))


def _nearest(times: Floats, wanted: Floats) -> Ints:
    return np.rint(np.interp(wanted, times, np.arange(len(times)))).astype(np.int64)


def _map_reel(activity: ActivityMap, kept: Ints, first: int, findings: Findings, anatomy: Anatomy) -> Reel:
    values, box = activity.magnitudes[:, kept], anatomy.box
    scale = Scale(activity.unit, _NOISE, max(float(values.max()), _LEAST_TOP), HEAT)
    panels, reels = [], []
    for view in VIEWS:
        frames = _painted(_largest_in_sight(view, box, findings, values), scale)
        below, above = see_through(view, anatomy)
        marks = [*below, Raster(frames[first], view.extent(box)), *above, *view.letters(box)]
        panels.append(view.panel(box, marks, bare=not below))
        reels.append(frames)
    frame = "" if panels[0].bare else f", in {anatomy.frame_words}"
    return Reel(Plate(f"{activity.method} map{frame}", panels, scale), reels)


def _largest_in_sight(view: View, box: Floats, findings: Findings, values: Floats) -> Floats:
    """Return (times, rows, columns). Locations become discs that just cover a grid."""
    pixel = np.ptp(box[:, 0]) / _MAP_PIXELS
    places = np.floor(view.flat(findings.positions - box[0]) / (MM * pixel)).astype(int)
    inside = ((places >= 0) & (places < _MAP_PIXELS)).all(axis=1)
    images = np.zeros((_MAP_PIXELS, _MAP_PIXELS, values.shape[1]), np.float32)
    np.maximum.at(images, tuple(places[inside].T[::-1]), values[inside].astype(np.float32))
    radius = max(1.5, 0.8 * findings.spacing / pixel)
    offsets = np.arange(-int(radius), int(radius) + 1)
    disc = np.hypot(offsets[:, None], offsets) <= radius
    covered = grey_dilation(images.transpose(2, 0, 1), footprint=disc[None], mode="constant")
    return gaussian_filter(covered, (0, 0.6, 0.6))


def _painted(images: Floats, scale: Scale) -> Pixels:
    shares = np.linspace(0, 1, 256)
    colours = scale.paint(scale.low + shares * (scale.high - scale.low))
    palette = translucent(colours, np.minimum(1, shares / _FADE))
    return palette[np.clip(255 * (images - scale.low) / (scale.high - scale.low), 0, 255).astype(np.uint8)]


def _scalp_reels(findings: Findings, epoch: Epoch, times: Floats, first: int) -> list[Reel]:
    samples, reels = _nearest(epoch.times, times), []
    for kind, rows in findings.sensors.rows_by_kind().items():
        values = in_unit(kind, epoch.data[rows][:, samples]).T
        offsets = findings.sensors.positions[rows] - findings.centre
        if scalp := scalp_fields(kind, offsets, values, _SCALP_PIXELS):
            frames = scalp.painted()
            plate = Plate(sensor_type(kind).title, [head_panel("", scalp, frames[first])], scalp.scale)
            reels.append(Reel(plate, [frames]))
    return reels

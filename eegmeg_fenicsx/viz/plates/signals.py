"""Signals against time: the whole epoch, the sources' courses, and measured against predicted strength."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.viz.analysis import Epoch
from eegmeg_fenicsx.viz.drawing.colours import INK, MUTED, SERIES
from eegmeg_fenicsx.viz.drawing.marks import Area, Axis, Dots, Lines, Mark, Panel, Plate, curves
from eegmeg_fenicsx.viz.plates.sensors import sensor_type
from eegmeg_fenicsx.viz.subject.findings import NANO, Findings, Focus, real_columns

_MOST_POINTS = 600  # of a curve: more than a panel has pixels
_MOST_CURVE_POINTS = 300_000  # of a butterfly plot, which then takes about 2 MB
_LONG = 10.0  # seconds, beyond which times are not given in milliseconds
_CHANNEL_COLOUR, _WINDOW_COLOUR, _BASELINE_COLOUR = "#1f3563", "#f2b705", "#8a93a1"


class Signals(NamedTuple):
    """The sensors of one kind, with (sensors, times) signals in their type's unit."""

    kind: str
    positions: Floats
    measured: Floats
    predicted: Floats


def signals_by_kind(findings: Findings) -> list[Signals]:
    """Empty unless the run has both its data and its sensors."""
    run = findings.run
    if run.data is None:
        return []
    measured, predicted = real_columns(run.data), real_columns(run.result.predicted)
    return [
        Signals(
            kind,
            findings.sensors.positions[rows],
            in_unit(kind, measured[rows]),
            in_unit(kind, predicted[rows]),
        )
        for kind, rows in findings.sensors.rows_by_kind().items()
    ]


def rms(signals: Floats) -> Floats:
    return np.sqrt(np.mean(signals**2, axis=0))


def time_course_plate(findings: Findings) -> Plate:
    """The sources' moments in the window, and the signals' strength."""
    return Plate("", [*moment_plate(findings).panels, *strength_plate(findings).panels], aspect=0.8)


def moment_plate(findings: Findings) -> Plate:
    label, times = findings.time_axis()
    courses = [NANO * focus.time_course() for focus in findings.foci[: len(SERIES)]]
    x = Axis.around(label, times, 0.02, whole=label == "sample")
    noun = "source" if findings.has_regions else "peak"
    marks: list[Mark] = [_zero_line(x)]
    marks += [_curve(times, course, SERIES[row], f"{noun} {row + 1}") for row, course in enumerate(courses)]
    moments = Panel("Sources", x, Axis.around("moment (nA·m)", np.append(courses, 0)), marks)
    return Plate("Moments in the window", [moments], aspect=0.6)


def strength_plate(findings: Findings) -> Plate:
    label, times = findings.time_axis()
    x, panels = Axis.around(label, times, 0.02, whole=label == "sample"), []
    for signals in signals_by_kind(findings):
        kind, measured, predicted = sensor_type(signals.kind), rms(signals.measured), rms(signals.predicted)
        y = Axis(f"RMS over sensors ({kind.unit})", 0, 1.1 * max(measured.max(), predicted.max()) or 1)
        marks = [
            _curve(times, measured, INK, "measured"),
            _curve(times, predicted, SERIES[1], "predicted", True),
        ]
        panels.append(Panel(kind.title, x, y, marks))
    return Plate("Strength over time", panels, aspect=0.6)


def butterfly_plate(findings: Findings, epoch: Epoch) -> Plate:
    """Every channel over the whole epoch, with the window and the baseline."""
    panels = []
    for kind, rows in findings.sensors.rows_by_kind().items():
        most = min(_MOST_POINTS, _MOST_CURVE_POINTS // len(epoch.data))
        times, values = _thinned(epoch.times, in_unit(kind, epoch.data[rows]), most)
        # Each is a mark of its own, so that the plot darkens where channels crowd.
        opacity = float(np.clip(5 / np.sqrt(len(rows)), 0.3, 0.9).round(2))
        lines = [
            Lines([path], _CHANNEL_COLOUR, 0.4, opacity)
            for path in curves(time_unit(epoch)[1] * times, values)
        ]
        y = Axis.around(sensor_type(kind).unit, values)
        panels.append(_epoch_panel(f"{sensor_type(kind).title} ({len(rows)})", findings, epoch, y, lines))
    return Plate("Every channel", panels, aspect=0.62)


def course_plate(findings: Findings, epoch: Epoch) -> Plate:
    """Each source's moment over the whole epoch, with its credible band."""
    panels, factor = [], time_unit(epoch)[1]
    for number, focus in enumerate(findings.foci, 1):
        if focus.notes.course is None:
            continue
        scale = NANO * _sign(findings, focus, epoch)
        times, values = _thinned(epoch.times, scale * focus.notes.course[None], _MOST_POINTS)
        marks: list[Mark] = [Lines(curves(factor * times, values), SERIES[0])]
        if focus.notes.band is not None:
            outline = _band_outline(factor * epoch.times, scale * focus.notes.band)
            marks.insert(0, Area(outline, SERIES[0], 0.25, "90% credible band"))
            values = np.append(values, outline[:, 1])
        name = f"{'Source' if focus.source else 'Peak'} {number}"
        y = Axis.around("moment (nA·m)", np.append(values, 0))
        title = f"{name}: {focus.notes.name}" if focus.notes.name else name
        panels.append(_epoch_panel(title, findings, epoch, y, marks))
    return Plate("Time courses", panels, aspect=0.62)


def timeline_plate(findings: Findings, epoch: Epoch, labels: Sequence[str]) -> Plate:
    """A bar for each source from its start to its end, with a dot at its peak. `labels` are for the key."""
    factor, bars, peaks = time_unit(epoch)[1], list[Mark](), []
    for row, (focus, label) in enumerate(zip(findings.foci, labels, strict=True), 1):
        if focus.notes.active is not None and not findings.rhythmic:
            outline = _rectangle(
                factor * epoch.times, factor * np.array(focus.notes.active), row - 0.3, row + 0.3
            )
            bars.append(Area(outline, SERIES[(row - 1) % len(SERIES)], 0.9, label))
            peaks += [] if (peak := focus.peak_time(epoch)) is None else [[factor * peak, row]]
    y = Axis("source", len(labels) + 0.6, 0.4, whole=True)
    marks = [*bars, Dots(np.reshape(peaks, (-1, 2)), size=6, halo=True, label="peak" if peaks else "")]
    panel = _epoch_panel("", findings, epoch, y, marks, zero=False)
    return Plate("When each source is active", [panel] if bars else [], aspect=0.12 + 0.04 * len(labels))


def in_unit(kind: str, values: Floats) -> Floats:
    """Convert to the type's unit. EEG goes on the average reference, as data and model may differ in it."""
    return sensor_type(kind).factor * (values - values.mean(axis=0) if kind == "eeg" else values)


def _curve(times: Floats, values: Floats, colour: str, label: str, dashed: bool = False) -> Mark:
    if len(times) == 1:
        return Dots(curves(times, values)[0], colour, 6, label=label)
    return Lines(curves(*_thinned(times, values[None], _MOST_POINTS)), colour, dashed=dashed, label=label)


def _zero_line(x: Axis) -> Lines:
    return Lines([np.array([[x.start, 0], [x.end, 0]])], MUTED, 0.5)


def time_unit(epoch: Epoch) -> tuple[str, float]:
    return ("s", 1.0) if np.abs(epoch.times).max() > _LONG else ("ms", 1e3)


def _epoch_panel(
    title: str, findings: Findings, epoch: Epoch, y: Axis, marks: Sequence[Mark], zero: bool = True
) -> Panel:
    unit, factor = time_unit(epoch)
    x = Axis.around(f"time ({unit})", factor * epoch.times, 0)
    spans = {
        "baseline": (epoch.baseline, _BASELINE_COLOUR),
        "window": (epoch.window or findings.window, _WINDOW_COLOUR),
    }
    behind: list[Mark] = []
    for name, (span, colour) in spans.items():
        if span is not None:
            outline = _rectangle(factor * epoch.times, factor * np.array(span), y.start, y.end)
            behind.append(Area(outline, colour, 0.24, name))
    return Panel(title, x, y, [*behind, *([_zero_line(x)] if zero else []), *marks])


def _rectangle(times: Floats, span: Floats, low: float, high: float) -> Floats:
    spare = max(0.0, 0.004 * np.ptp(times) - np.ptp(span) / 2)  # one sample stays visible
    start, stop = span[0] - spare, span[1] + spare
    return np.array([[start, low], [stop, low], [stop, high], [start, high]])


def _sign(findings: Findings, focus: Focus, epoch: Epoch) -> float:
    """Return −1 if the whole course is counted against the direction that the pictures show."""
    if findings.rhythmic or findings.run.times is None or focus.notes.course is None:
        return 1.0
    in_window = np.interp(findings.time_axis()[1], 1e3 * epoch.times, focus.notes.course)
    return -1.0 if in_window @ focus.time_course() < 0 else 1.0


def _thinned(times: Floats, rows: Floats, most: int) -> tuple[Floats, Floats]:
    """Keep the least and the largest value of each stretch, so that no spike is lost."""
    if len(times) <= most:
        return times, rows
    starts = np.linspace(0, len(times), most // 2, endpoint=False).astype(int)
    low, high = np.minimum.reduceat(rows, starts, axis=1), np.maximum.reduceat(rows, starts, axis=1)
    ends = np.append(starts[1:], len(times)) - 1
    rising = rows[:, ends] >= rows[:, starts]
    pairs = np.stack([np.where(rising, low, high), np.where(rising, high, low)], axis=-1)
    return times[np.column_stack([starts, ends]).ravel()], pairs.reshape(len(rows), -1)


def _band_outline(times: Floats, band: Floats) -> Floats:
    starts = np.unique(np.linspace(0, len(times), _MOST_POINTS, endpoint=False).astype(int))
    low, high = np.minimum.reduceat(band.min(axis=0), starts), np.maximum.reduceat(band.max(axis=0), starts)
    return np.vstack([curves(times[starts], low)[0], curves(times[starts], high)[0, ::-1]])

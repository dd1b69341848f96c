"""The events of `--each`, in the millimetres and milliseconds of summary.json and events.csv."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from eegmeg_fenicsx.io.csv_file import write_csv
from eegmeg_fenicsx.viz.analysis import Event

EVENTS = "events.csv"
_HEAD_AXES, _MNI_AXES = ("x_mm", "y_mm", "z_mm"), ("mni_x_mm", "mni_y_mm", "mni_z_mm")


def describe_events(events: Sequence[Event]) -> dict[str, Any]:
    """Return the summary's entries. There are none without events."""
    groups = sorted({event.group for event in events if event.group})
    members = [
        {"group": group, "events": [it.number for it in events if it.group == group]} for group in groups
    ]
    return {"events": [*map(_described, events)], "groups": members} if events else {}


def write_events(folder: Path, events: Sequence[Event]) -> None:
    rows = []
    for row in map(_described, events):
        row |= zip(_MNI_AXES, row.pop("mni_mm") or [None] * 3, strict=True)
        rows.append(row | {"warnings": " ".join(row["warnings"])})
    if rows:
        write_csv(folder / EVENTS, list({name: None for row in rows for name in row}), rows)


def _described(event: Event) -> dict[str, Any]:
    position = [None] * 3 if event.position is None else (1e3 * event.position).round(2).tolist()
    return {
        "event": event.number,
        "time_s": event.time,
        "group": event.group,
        "lag_ms": round(1e3 * event.lag, 2),
        "verdict": event.verdict,
        "label": event.label,
        "probability": event.probability,
        "credible_radius_mm": event.radius and round(1e3 * event.radius, 2),
        **dict(zip(_HEAD_AXES, position, strict=True)),
        "mni_mm": None if event.mni is None else (1e3 * event.mni).round(2).tolist(),
        **(event.nearness.summary if event.nearness else {}),
        "warnings": event.warnings,
    }

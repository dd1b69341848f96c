"""The coordsystem.json that goes with a BIDS electrodes.tsv."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

from eegmeg_fenicsx.anatomy import frames
from eegmeg_fenicsx.core import arrays
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.reading import reading
from eegmeg_fenicsx.io.text import read_text
from eegmeg_fenicsx.io.units import METRES
from eegmeg_fenicsx.sensors.labels import find_fiducials

_ALS_SYSTEMS = ("ctf", "eeglab", "eeglab-hj", "4dbti", "kityokogawa")
# ACPC is the world of an MRI that was aligned to the commissures.
_FRAMES = {
    r"captrak|(neuromag)?elekta(neuromag)?(megin)?|neuromag.*|chietiitab": frames.HEAD,
    r"scanras|acpc": frames.SCANNER_RAS,
    r"mni152.*|mnicolin27|ixi549space": frames.MNI,
    r"mni305|fsaverage[3-6]?": frames.MNI305,
}


@dataclass(frozen=True)
class CoordinateSystem:
    """`fiducials` are in the electrodes' unit and axes."""

    unit: str | None = None
    als: bool = False
    intracranial: bool = False
    fiducials: Floats | None = None
    frame: str = frames.UNKNOWN


def is_bids(path: Path) -> bool:
    return path.name.lower().endswith("electrodes.tsv")


def read_coordinate_system(electrodes: Path) -> CoordinateSystem:
    """Read the nearest-named coordsystem.json in the same folder."""
    entities = set(electrodes.name.split("_")[:-1])
    sidecars = [
        p
        for p in electrodes.parent.glob("*coordsystem.json", case_sensitive=False)
        if set(p.name.split("_")[:-1]) <= entities
    ]
    if not sidecars:
        warn(f"{electrodes} has no coordsystem.json beside it, so its axes are taken as they are.")
        return CoordinateSystem()
    with reading(max(sidecars, key=lambda path: len(path.name)), "a BIDS coordinate system") as path:
        fields = {key.strip().lower(): value for key, value in json.loads(read_text(path)).items()}

        def text(key: str) -> str:
            return str(fields.get(key) or "n/a").strip(" .").lower()

        kind = "ieeg" if "ieegcoordinatesystem" in fields else "eeg"
        system, unit = text(f"{kind}coordinatesystem"), text(f"{kind}coordinateunits")
        if unit not in (*METRES, "n/a"):
            raise ValueError(f"its unit is '{unit}', where m, cm or mm is needed")
        if system == "n/a":
            warn(f"{path} names no coordinate system, so the axes are taken as they are.")
        elif system in _ALS_SYSTEMS:
            log.info(f"{path}: x points to the nose and y to the left, so the axes are turned to RAS.")
        fiducials = None
        for group in ("fiducials", "anatomicallandmark"):
            points, own_unit = fields.get(f"{group}coordinates"), text(f"{group}coordinateunits")
            if isinstance(points, dict) and text(f"{group}coordinatesystem") in (system, "n/a"):
                scale = METRES[own_unit] / METRES[unit] if {unit, own_unit} <= METRES.keys() else 1
                # Converters write [] or "n/a" for a landmark that was not measured.
                measured = [name for name, point in points.items() if _is_point(point)]
                if found := find_fiducials(measured):
                    fiducials = scale * arrays.points([points[name] for name in found], "landmarks")
    frame = next((name for form, name in _FRAMES.items() if re.fullmatch(form, system)), frames.UNKNOWN)
    return CoordinateSystem(
        None if unit == "n/a" else unit, system in _ALS_SYSTEMS, kind == "ieeg", fiducials, frame
    )


def find_electrodes(recording: Path) -> Path | None:
    """Return a recording's electrodes.tsv. Of several spaces, the person's own goes before a template's."""
    entities = set(recording.name.split("_")[:-1])
    tables = [
        path
        for path in sorted(recording.parent.glob("*electrodes.tsv"))
        if {part for part in path.name.split("_")[:-1] if not part.startswith("space-")} <= entities
    ]

    def preference(path: Path) -> tuple[bool, int]:
        own = "space-" not in path.name or re.search(
            r"space-(captrak|scanras|acpc|ctf|eeglab)", path.name, re.I
        )
        return bool(own), path.name.count("_")

    return max(tables, key=preference, default=None)


def _is_point(value: object) -> bool:
    missing = {"n/a", "none", "nan", ""}
    return isinstance(value, list) and len(value) == 3 and not missing & {str(each).lower() for each in value}

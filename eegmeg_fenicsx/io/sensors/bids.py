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
_DEPTH = 4  # folders, from a recording's through its session and subject to the dataset's root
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
    """Read the nearest-named coordsystem.json in the same folder, or else in one above."""
    sidecars = _inherited(electrodes, "*coordsystem.json")
    if not sidecars:
        warn(f"{electrodes} has no coordsystem.json beside it, so its axes are taken as they are.")
        return CoordinateSystem()
    with reading(max(sidecars, key=lambda path: len(path.name)), "a BIDS coordinate system") as path:
        fields = {key.strip().lower(): value for key, value in json.loads(read_text(path)).items()}

        def text(key: str) -> str:
            return str(fields.get(key) or "n/a").strip(" .").lower()

        kind = "ieeg" if "ieegcoordinatesystem" in fields else "eeg"
        system, unit = text(f"{kind}coordinatesystem"), text(f"{kind}coordinateunits")
        if (stated := system) == "other":
            system = _described_system(text(f"{kind}coordinatesystemdescription"))
        if unit not in (*METRES, "n/a"):
            raise ValueError(f"its unit is '{unit}', where m, cm or mm is needed")
        if system == "n/a":
            warn(f"{path} names no coordinate system, so the axes are taken as they are.")
        elif system == "other" and kind == "eeg":
            log.info(f"{path} calls its coordinate system 'Other', so the axes are taken as they are.")
        elif system in _ALS_SYSTEMS:
            log.info(f"{path}: x points to the nose and y to the left, so the axes are turned to RAS.")
        fiducials = None
        for group in ("fiducials", "anatomicallandmark"):
            points, own_unit = fields.get(f"{group}coordinates"), text(f"{group}coordinateunits")
            if isinstance(points, dict) and text(f"{group}coordinatesystem") in (stated, system, "n/a"):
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
    tables = _inherited(recording, "*electrodes.tsv", free="space-")

    def preference(path: Path) -> tuple[bool, int]:
        own = "space-" not in path.name or re.search(
            r"space-(captrak|scanras|acpc|ctf|eeglab)", path.name, re.I
        )
        return bool(own), path.name.count("_")

    return max(tables, key=preference, default=None)


def _inherited(path: Path, pattern: str, free: str | tuple[()] = ()) -> list[Path]:
    """Return the nearest folder's files that apply to `path`, up to the dataset's root.

    All parts of their names must be in that of `path`, but for those that start with `free`.
    """
    entities, above = set(path.name.split("_")[:-1]), path.absolute().parents[:_DEPTH]
    roots = [level for level, folder in enumerate(above) if (folder / "dataset_description.json").is_file()]
    for folder in (path.parent, *above[1 : 1 + min(roots, default=0)]):
        if found := [
            each
            for each in sorted(folder.glob(pattern, case_sensitive=False))
            if {part for part in each.name.split("_")[:-1] if not part.startswith(free)} <= entities
        ]:
            return found
    return []


def _described_system(description: str) -> str:
    """Older exporters call every system "Other", and name it in the description."""
    words = set(re.split(r"[^a-z0-9-]+", description))
    nose_first, ras = words & {*_ALS_SYSTEMS, "als"}, words & {"ras", "captrak"}
    if nose_first and not ras:
        return min(words & set(_ALS_SYSTEMS), default="eeglab")
    return "captrak" if description == "captrak" else "other"


def _is_point(value: object) -> bool:
    missing = {"n/a", "none", "nan", ""}
    return isinstance(value, list) and len(value) == 3 and not missing & {str(each).lower() for each in value}

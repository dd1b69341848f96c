"""The files of digitizers that MNE does not read, or not whole. Each gives the file's own numbers."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.io.reading import FileError
from eegmeg_fenicsx.io.sensors.digitization import Digitization
from eegmeg_fenicsx.io.sensors.electrode_table import without_summaries
from eegmeg_fenicsx.io.table import Row, Table, is_numeric, read_table, require_one_decimal_mark
from eegmeg_fenicsx.io.text import UNDECODED, read_text
from eegmeg_fenicsx.io.units import METRES
from eegmeg_fenicsx.sensors.labels import find_fiducials, is_landmark, listed

type Point = Sequence[float]
_NO_ELECTRODE = re.compile(r"extra|head ?shape|inion|(hpi|hlc|coil).*", re.IGNORECASE)
_CTF_COILS = ("HPI-L", "HPI-N", "HPI-R")
_NAME_HEADINGS = ("site", "name", "label", "electrode")
_HPTS_FIDUCIALS = {"1": "LPA", "2": "Nasion", "3": "RPA"}
# Neuroscan marks each row with the character code of a letter. A blank is a point of the head shape.
_NEUROSCAN_FIDUCIALS = {"76": "LPA", "78": "Nasion", "82": "RPA"}
_NEUROSCAN_ELECTRODES, _NEUROSCAN_SHAPE, _NEUROSCAN_CENTROID = ("69", "88"), "32", "67"
_EGI_ELECTRODE, _EGI_REFERENCE, _EGI_FIDUCIAL = "0", "1", "2"


def from_named_points(
    path: Path, points: Iterable[tuple[str, Point]], head_shape: Sequence[Point] = ()
) -> Digitization:
    """Take the fiducials out of the named points. Those that were measured several times are averaged."""
    by_name = defaultdict(list)
    for name, point in points:
        by_name[name].append(point)
    fiducials = [np.mean(by_name.pop(name), axis=0) for name in find_fiducials(list(by_name))]
    for name in lone_landmarks(path, list(by_name), complete=bool(fiducials)):
        del by_name[name]
    for name, repeats in by_name.items():
        if len(repeats) > 1:
            raise FileError(f"{path} has the name '{name}' twice. Rename or remove one of them.")
        if UNDECODED in name:
            raise FileError(f"{path} has the name '{name}' in an unknown encoding. Save the file as UTF-8.")
    electrodes = {name: np.array(repeats[0], float) for name, repeats in by_name.items()}
    return Digitization(
        str(path), electrodes, np.array(fiducials) if fiducials else None, np.reshape(head_shape, (-1, 3))
    )


def lone_landmarks(path: Path, names: Sequence[str], *, complete: bool) -> list[str]:
    """Return the landmarks among would-be electrodes, and warn if they are not a `complete` set."""
    landmarks = list(filter(is_landmark, names))
    if landmarks and not complete:
        warn(f"{path} has {listed(landmarks)}, but not all of LPA, Nasion and RPA, so they are not used.")
    return landmarks


def read_elc(path: Path) -> tuple[Digitization, str | None]:
    """Read ASA's and ANT's format, and the unit that it states."""
    sections: dict[str, list[Row]] = defaultdict(list)
    section = ""
    for number, line in enumerate(read_text(path).split("\n"), 1):
        cells = tuple(line.replace(":", " : ").split())
        key = cells[0].casefold().rstrip("=") if cells else "#"
        if re.fullmatch(
            r"positions(2d)?|labels|headshapepoints|polygons|(unit|number|reference|type)\w+=?.*", key
        ):
            section, cells = key, cells[1:]
        if cells and not key.startswith(("#", "//")):
            sections[section].append(Row(path, number, cells))
    rows, labels = sections["positions"], sections["labels"]
    if not rows:
        raise ValueError("it has no section 'Positions'")
    if all(":" in row.cells for row in rows):
        names = [" ".join(row.cells[: row.cells.index(":")]) for row in rows]
        rows = [replace(row, cells=row.cells[row.cells.index(":") + 1 :]) for row in rows]
    elif len(labels) == len(rows):
        names = [" ".join(row.cells) for row in labels]
    else:
        names = [cell for row in labels for cell in row.cells]
    if len(names) != len(rows):
        raise ValueError(f"it has {len(rows)} positions but {len(names)} labels")
    if wide := [row for row in rows if len(row.cells) > 3]:
        raise wide[0].error("a position has more than three numbers. Correct that line.")
    require_one_decimal_mark([(row, column) for row in rows for column in range(3)])
    unit, shape_unit = (
        next((row.cells[-1].lower() for row in sections[key] if row.cells[-1].lower() in METRES), None)
        for key in ("unitposition", "unitheadshapepoints")
    )
    scale = METRES[shape_unit] / METRES[unit] if unit and shape_unit else 1
    shape = [[scale * value for value in _point(row)] for row in sections["headshapepoints"]]
    return from_named_points(path, zip(names, map(_point, rows), strict=True), shape), unit


def read_polhemus(path: Path) -> Digitization | None:
    """Read a .pos file as CTF and Brainstorm write it, or return None if it is a plain table.

    After a count, "number name x y z" is an electrode, "number x y z" a point of the head shape, and
    "name x y z" a fiducial, a coil or an electrode.
    """
    rows = [replace(row, cells=tuple(filter(None, row.cells))) for row in read_table(path).rows]
    rows = [row for row in rows if not row.comment]
    first = next((index for index, row in enumerate(rows) if row.numbers() >= 3), len(rows))
    counted = any(len(row.cells) == 1 and row.cells[0].isdecimal() for row in rows[:first])
    rows = rows[first:]
    if not rows or not (counted or len({(is_numeric(row.cells[0]), len(row.cells)) for row in rows}) > 1):
        return None
    named, head_shape, numbers, coils = [], [], [], defaultdict(list)
    for row in without_summaries(rows):
        if len(row.cells) == 1 and row.cells[0].isdecimal():
            continue  # the count of another section
        if len(row.cells) == 7 and row.numbers() >= 6:
            row = replace(row, cells=row.cells[:4])  # the stylus's direction follows
        label = row.cells[:-3]
        numbered = bool(label) and label[0].isdecimal()
        name = " ".join(label[numbered:])
        point = _point(row, max(0, len(row.cells) - 3))
        numbers += [(row, column) for column in range(len(label), len(row.cells))]
        if not name or _NO_ELECTRODE.fullmatch(name):
            head_shape.append(point)
            coils[name.upper()].append(point)
        else:
            named.append((name, point))
    require_one_decimal_mark(numbers)
    points = from_named_points(path, named, head_shape)
    if not all(coils[name] for name in _CTF_COILS):
        return points
    means = np.array([np.mean(coils[name], axis=0) for name in _CTF_COILS])
    return replace(
        points, head_coils=means, fiducials=means if points.fiducials is None else points.fiducials
    )


def read_hpts(path: Path) -> Digitization:
    """Read MNE's rows of "category name x y z"."""
    named, head_shape = [], []
    for row in _rows_of_points(read_table(path)):
        category, name = row.cells[0].casefold(), " ".join(row.cells[1:-3])
        if category not in ("cardinal", "eeg", "hpi", "extra") or not name:
            raise row.error("it must have cardinal, eeg, hpi or extra, then a name, then x, y and z.")
        point = _point(row, len(row.cells) - 3)
        if category in ("hpi", "extra"):
            head_shape.append(point)
        else:
            named.append((name if category == "eeg" else _HPTS_FIDUCIALS.get(name, name), point))
    return from_named_points(path, named, head_shape)


def read_neuroscan(path: Path) -> Digitization | None:
    """Read 3DSpaceDx's rows of "name code x y z", or return None if the file is another table."""
    table = read_table(path)
    seconds = [row.cell(1) for row in table.rows if row.numbers() >= 3 and row.cell(1) != _NEUROSCAN_SHAPE]
    if 2 * sum(cell in _NEUROSCAN_ELECTRODES for cell in seconds) < max(len(seconds), 5):
        return None
    codes = (*_NEUROSCAN_FIDUCIALS, *_NEUROSCAN_ELECTRODES, _NEUROSCAN_SHAPE, _NEUROSCAN_CENTROID)
    named, head_shape = [], []
    for row in _rows_of_points(table):
        if len(row.cells) < 5 or (code := row.cells[-4]) not in codes:
            raise row.error("it must have a name, one of Neuroscan's codes such as 69, then x, y and z.")
        point = _point(row, len(row.cells) - 3)
        if code == _NEUROSCAN_SHAPE:
            head_shape.append(point)
        elif code != _NEUROSCAN_CENTROID:
            named.append((_NEUROSCAN_FIDUCIALS.get(code, " ".join(row.cells[:-4])), point))
    return from_named_points(path, named, head_shape)


def read_angles(path: Path) -> Digitization | None:
    """Read EasyCap's and BioSemi's table of "Site Theta Phi", or return None if it has other headings."""
    table = read_table(path, numbers=2)
    headers = [row for row in table.rows if {"theta", "phi"} <= set(map(str.casefold, row.cells))]
    if not headers or "x" in (headings := [cell.casefold() for cell in headers[0].cells]):
        return None
    theta, phi = headings.index("theta"), headings.index("phi")
    rows = [row for row in table.rows if row.line > headers[0].line and not row.comment]
    rows = without_summaries([row for row in rows if row not in headers])
    require_one_decimal_mark([(row, column) for row in rows for column in (theta, phi)])
    names = [column for column, heading in enumerate(headings) if heading in _NAME_HEADINGS]
    if not names:
        raise headers[0].error("no column holds the names. Head that column 'Site'.")
    named = []
    for row in rows:
        if len(row.cells) > len(headings) or not row.cell(names[0]):
            raise row.error("it must have a name, and one cell for each heading. Correct that line.")
        point = _from_angles(row.number(theta, "theta"), row.number(phi, "phi"), 1)
        named.append((row.cell(names[0]), point))
    return from_named_points(path, named)


def read_isotrak(path: Path) -> Digitization | None:
    """Read Polhemus's .elp or .hsp file, or return None if it is BESA's, which has angles."""
    lines = [tuple(line.split()) for line in read_text(path).split("\n")]
    rows = [Row(path, number, cells) for number, cells in enumerate(lines, 1) if cells]
    rows = [row for row in rows if not row.cells[0].startswith("//")]
    if len(fiducials := [_point(row, 1) for row in rows if row.cells[0] == "%F"]) != 3:
        return None
    named = list(zip(("Nasion", "LPA", "RPA"), fiducials, strict=True))
    if path.suffix.lower() == ".hsp":
        shape = [_point(row) for row in rows if row.numbers() == len(row.cells) == 3]
        return from_named_points(path, named, shape)
    for heading, row in pairwise(rows):
        if heading.cells[0] == "%N" and row.numbers() == len(row.cells) == 3:
            named.append((" ".join(heading.cells[1:]), _point(row)))
    return from_named_points(path, named)


def read_xml(path: Path) -> tuple[Digitization, str | None]:
    """Read EGI's coordinates.xml, CapTrak's .bvct or BrainVision's .bvef, and the unit of that format."""
    from defusedxml.ElementTree import ParseError, fromstring

    records = defaultdict(list)
    try:
        root = fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", read_text(path)))  # it is decoded already
    except ParseError as error:
        raise ValueError(f"it is not complete XML ({error})") from error
    for element in root.iter():
        fields = {_tag(child.tag): (child.text or "").strip() for child in element}
        records[_tag(element.tag)].append(fields)
    if sensors := records["captrakelectrode"]:
        return from_named_points(path, [(each["name"], _xyz(each)) for each in sensors]), "mm"
    if sensors := records["electrode"]:
        # A radius of 0 marks a channel without a position, and 1 an idealized one.
        placed = [
            (each["name"], _from_angles(*(float(each[key]) for key in ("theta", "phi", "radius"))))
            for each in sensors
            if float(each["radius"])
        ]
        return from_named_points(path, placed), None
    if _tag(root.tag) == "sensorlayout":
        raise ValueError("it is a flat drawing of the net, whose positions are in coordinates.xml")
    if not (sensors := records["sensor"]):
        raise ValueError("it is none of EGI's coordinates.xml, CapTrak's .bvct and BrainVision's .bvef")
    named = [(each["name"], _xyz(each)) for each in sensors if each["type"] == _EGI_FIDUCIAL]
    named += [(f"E{s['number']}", _xyz(s)) for s in sensors if s["type"] in (_EGI_ELECTRODE, _EGI_REFERENCE)]
    references = tuple(f"E{each['number']}" for each in sensors if each["type"] == _EGI_REFERENCE)
    return replace(from_named_points(path, named), references=references), "cm"


def _rows_of_points(table: Table) -> list[Row]:
    """Return the rows after any title, which end with x, y and z."""
    rows = [replace(row, cells=tuple(filter(None, row.cells))) for row in table.rows if not row.comment]
    first = next((index for index, row in enumerate(rows) if row.numbers() >= 2), len(rows))
    rows = without_summaries(rows[first:])
    require_one_decimal_mark([(row, max(0, len(row.cells) - back)) for row in rows for back in (1, 2, 3)])
    return rows


def _point(row: Row, first: int = 0) -> Point:
    return [row.number(column, axis) for column, axis in enumerate("xyz", first)]


def _tag(tag: str) -> str:
    return tag.rpartition("}")[2].lower()


def _xyz(fields: dict[str, str]) -> Point:
    return [float(fields[axis]) for axis in "xyz"]


def _from_angles(theta: float, phi: float, radius: float) -> Point:
    """In degrees: theta from the top, negative on the left, and phi from the right ear towards the nose."""
    theta, phi = np.radians([theta, phi])
    direction = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)
    return [radius * component for component in direction]

"""Positions from a table, a digitizer's file or the name of a montage."""

import os
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from tempfile import TemporaryDirectory

import mne
import numpy as np
from mne.io.constants import FIFF

from eegmeg_fenicsx.anatomy.frames import HEAD, SURFACE_RAS, UNKNOWN, Frames
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io import units
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.fif import has_block, require_fif
from eegmeg_fenicsx.io.reading import FileError, concerning, reading, suffix
from eegmeg_fenicsx.io.sensors import bids, digitizers
from eegmeg_fenicsx.io.sensors.digitization import USUAL_RADIUS, Digitization
from eegmeg_fenicsx.io.sensors.electrode_table import Entry, read_electrode_table
from eegmeg_fenicsx.io.table import WORKBOOKS
from eegmeg_fenicsx.io.text import read_text
from eegmeg_fenicsx.sensors.labels import find_fiducials, is_auxiliary, is_reference, listed

_TABLES = (".csv", ".tsv", ".dat", ".txt", ".xyz", ".tab", ".sfp", ".pos", ".ced", *WORKBOOKS)
_OTHER_WORKBOOKS = (".xls", ".ods", ".numbers")
_XML = (".xml", ".bvct", ".bvef")
_SPHERICAL = (".loc", ".locs", ".eloc", ".csd", ".elp")


def holds_positions(source: PathLike) -> bool:
    """Whether `source` is a montage's name or a file of positions, rather than a recording."""
    path = Path(source)
    if suffix(path) == ".fif" and path.is_file():
        with reading(path, "a recording"):
            return has_block(path, FIFF.FIFFB_ISOTRAK) and not has_block(path, FIFF.FIFFB_MEAS_INFO)
    known = suffix(path) in (*_TABLES, *_OTHER_WORKBOOKS, *_XML, *_SPHERICAL, ".elc", ".hpts", ".hsp")
    return _is_montage_name(source) or (known and not _is_binary_recording(path))


def read_positions(source: PathLike, unit: str | None = None) -> Digitization:
    """Read positions. A table keeps its own frame; other files go to the head frame by their fiducials."""
    path, kind = Path(source), suffix(source)
    if _is_montage_name(source):
        return standard_montage(path.name)
    if kind in _OTHER_WORKBOOKS:
        raise FileError(f"{path} is a kind of workbook that cannot be read. Save it as .xlsx or .csv.")
    remedy = "Save the positions as CSV with the columns name, x, y, z."
    with reading(path, "an electrode table" if kind in _TABLES else "a file of positions", remedy):
        if kind == ".xyz" and read_text(path).startswith("<?xml"):
            kind = ".xml"  # Net Station's copy of a net's coordinates
        if kind == ".pos" and (points := digitizers.read_polhemus(path)):
            points = _in_metres(points, unit, None)
            return points.turned_from_nose_first() if points.fiducials is None else points.in_head_frame()
        if kind == ".hpts":
            return _in_metres(digitizers.read_hpts(path), unit, None).in_head_frame()
        if kind == ".dat" and (points := digitizers.read_neuroscan(path)):
            return _in_metres(points, unit, None).in_head_frame()
        if kind in _TABLES and kind not in WORKBOOKS and (points := digitizers.read_angles(path)):
            return replace(points.scaled(USUAL_RADIUS), origin="montage", frames=Frames(HEAD)).in_head_frame()
        if kind in _TABLES:
            return _from_table(path, unit)
        if kind == ".fif":
            return _from_fif(path)
        if kind in (".elp", ".hsp") and (points := digitizers.read_isotrak(path)):
            return _in_metres(points, unit, None).in_head_frame()
        if kind in _SPHERICAL:
            with TemporaryDirectory() as folder:  # MNE needs UTF-8 and a lower-case ending
                (plain := Path(folder, f"cap{kind}")).write_text(read_text(path), "utf-8")
                return _from_montage(str(path), mne.channels.read_custom_montage(plain, verbose="error"))
        if kind == ".hsp":
            raise ValueError("it lacks the three fiducials, on lines that start with %F")
        if kind not in (*_XML, ".elc"):
            raise ValueError(f"no format of positions ends with '{path.suffix}'")
        points, stated = digitizers.read_xml(path) if kind in _XML else digitizers.read_elc(path)
        return _in_metres(points, unit, stated).in_head_frame()


def standard_montage(name: str) -> Digitization:
    known = {each.lower(): each for each in mne.channels.get_builtin_montages()}
    # MNE renamed its standard_* montages.
    known |= {old.replace("colin27", "standard"): new for old, new in known.items() if "colin27" in old}
    if name.lower() not in known:
        similar = get_close_matches(name.lower(), known, 4, 0.4) or ["standard_1020", "biosemi64"]
        raise FileError(
            f"{name} is neither a file nor an MNE montage. Check the path, or try {', '.join(similar)}."
        )
    return _from_montage(name, mne.channels.make_standard_montage(known[name.lower()]))


def _is_montage_name(source: PathLike) -> bool:
    path = Path(source)
    return not path.exists() and path.name == os.fspath(source) and not path.suffix[1:].isalpha()


def _is_binary_recording(path: Path) -> bool:
    """Curry and BCI2000 also name their recordings .dat."""
    if suffix(path) != ".dat" or not path.is_file():
        return False
    with path.open("rb") as file:
        return path.with_suffix(".dap").exists() or file.read(9).startswith((b"BCI2000V", b"HeaderLen"))


def _from_montage(label: str, montage: mne.channels.DigMontage) -> Digitization:
    """Put a cap in the head frame, as MNE's set_montage does."""
    points = montage.get_positions()
    fiducials = [points[name] for name in ("lpa", "nasion", "rpa")]
    known = None if any(point is None for point in fiducials) else np.array(fiducials, float)
    return Digitization(label, points["ch_pos"], known, origin="montage", frames=Frames(HEAD)).in_head_frame()


def _from_fif(path: Path) -> Digitization:
    """Read digitized points, also those of a recording."""
    require_fif(path)
    named = {}
    if has_block(path, FIFF.FIFFB_MEAS_INFO):
        info = mne.io.read_info(path, verbose="error")
        dig = info["dig"] or []
        electric = [
            info["chs"][pick]
            for pick in mne.pick_types(info, eeg=True, seeg=True, ecog=True, dbs=True, exclude=[])
        ]
        named = {ch["ch_name"]: ch["loc"][:3] for ch in electric if np.nan_to_num(ch["loc"][:3]).any()}
    else:
        montage = mne.channels.read_dig_fif(path, verbose="error")
        dig = montage.dig
        if not all(name.startswith("EEG") and name[3:].isdecimal() for name in montage.ch_names):
            named = montage.get_positions()["ch_pos"]

    def of_kind(*kinds: int) -> list[dict]:
        return [point for point in dig if point["kind"] in kinds]

    cardinal = {point["ident"]: point["r"] for point in of_kind(FIFF.FIFFV_POINT_CARDINAL)}
    # Point 0 is the reference.
    numbered = {f"EEG {p['ident']:03d}": p["r"] for p in of_kind(FIFF.FIFFV_POINT_EEG) if p["ident"]}
    shape = [point["r"] for point in of_kind(FIFF.FIFFV_POINT_EXTRA, FIFF.FIFFV_POINT_HPI)]
    frames = {FIFF.FIFFV_COORD_HEAD: HEAD, FIFF.FIFFV_COORD_MRI: SURFACE_RAS}
    points = Digitization(
        str(path),
        {name: np.array(point, float) for name, point in (named or numbered).items()},
        np.array([cardinal[ident] for ident in (1, 2, 3)], float) if {1, 2, 3} <= cardinal.keys() else None,
        np.array(shape, float).reshape(-1, 3),
        frames=Frames(frames.get(dig[0]["coord_frame"], UNKNOWN) if dig else HEAD),
        named=bool(named),
    )
    return replace(points, origin="recording") if points.frames.own == HEAD else points.in_head_frame()


def _from_table(path: Path, unit: str | None) -> Digitization:
    table = read_electrode_table(path)
    system = bids.read_coordinate_system(path) if bids.is_bids(path) else bids.CoordinateSystem()
    by_name = {entry.name: entry for entry in table.entries}
    landmarks = find_fiducials(
        [name for name, entry in by_name.items() if entry.role == "fiducial"] or list(by_name)
    )
    entries = [e for e in table.entries if e.role != "fiducial" and e.name not in landmarks]
    complete = bool(landmarks) or system.fiducials is not None
    lone = digitizers.lone_landmarks(path, [entry.name for entry in entries], complete=complete)
    entries = [entry for entry in entries if entry.name not in lone]
    if not entries:
        raise FileError(f"{path} lists no electrode with a position. Add their rows.")
    if table.unplaced:
        say = log.info if all(map(is_auxiliary, table.unplaced)) else warn
        say(f"{path}: left out, for lack of a position: {listed(table.unplaced)}.")
    points = Digitization(
        str(path),
        {entry.name: np.array(entry.position) for entry in entries},
        np.array([by_name[name].position for name in landmarks]) if landmarks else system.fiducials,
        np.reshape(table.head_shape, (-1, 3)),
        frames=Frames(system.frame),
        kind="seeg" if system.intracranial else "eeg",
        references=tuple(e.name for e in entries if e.role == "reference" or is_reference(e.name)),
    )
    stated = system.unit or next((table.units[axis] for axis in "xyz" if axis in table.units), None)
    metres = _metres(points, unit, stated)
    ohms = 1e3 if table.units.get("impedance", "k" if bids.is_bids(path) else "").startswith("k") else 1
    radius_unit = units.METRES.get(table.units.get("radius", ""), metres)
    points = replace(points.scaled(metres), sizes={e.name: _sizes(e, radius_unit, ohms) for e in entries})
    return points.turned_from_nose_first() if system.als or table.nose_first else points


def _in_metres(points: Digitization, unit: str | None, stated: str | None) -> Digitization:
    return points.scaled(_metres(points, unit, stated))


def _metres(points: Digitization, unit: str | None, stated: str | None) -> float:
    """Return the length of the file's unit."""
    positions = points.points() if points.electrodes else points.head_shape
    if not len(positions):
        raise FileError(f"{points.label} lists no electrode with a position. Add their rows.")
    if not np.isfinite(positions).all():
        raise FileError(f"{points.label} has a position that is not a finite number. Correct or remove it.")
    if unit is None and len(positions) > 3 and np.allclose(np.linalg.norm(positions, axis=1), 1, atol=0.02):
        log.info(f"{points.label}: the positions are on a unit sphere, which is given a radius of 95 mm.")
        return USUAL_RADIUS
    with concerning(points.label):
        size = _cap_size(positions)
        return units.METRES[units.choose_unit(points.label, size, unit, stated, "--sensor-unit")]


def _cap_size(points: Floats) -> float:
    if len(points) < 12:  # a few electrodes may lie close together, but not close to the origin
        return max(units.extent(points), np.linalg.norm(points, axis=1).max())
    # One stray row must not change the unit; the check against the scalp names it.
    return min(
        units.extent(points), 4 * np.median(np.linalg.norm(points - np.median(points, axis=0), axis=1))
    )


def _sizes(entry: Entry, metres: float, ohms: float) -> tuple[float, float, float]:
    # Zeffiro and amplifiers write 0 for an impedance that was not set or not measured.
    return entry.inner_radius * metres, entry.radius * metres, entry.impedance * ohms or np.nan

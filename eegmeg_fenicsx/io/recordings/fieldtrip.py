"""FieldTrip's raw, trial and timelock structures.

MNE's readers need the original recording for its sensors, and drop an average's times and trial count.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from eegmeg_fenicsx.anatomy.frames import HEAD, MNI, SCANNER_RAS, UNKNOWN, Frames
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io import units
from eegmeg_fenicsx.io.recordings.contents import Contents
from eegmeg_fenicsx.io.recordings.trials import named_trials
from eegmeg_fenicsx.io.sensors.digitization import NOSE_FIRST_TO_RAS, Digitization
from eegmeg_fenicsx.io.sensors.digitizers import from_named_points
from eegmeg_fenicsx.io.sensors.info_points import MEG_KINDS, channels, give_positions
from eegmeg_fenicsx.sensors.labels import body_signal, is_auxiliary

type Structure = dict[str, Any]
_NOSE_FIRST = ("ctf", "4d", "bti", "yokogawa", "ricoh", "eeglab", "als")
_FRAMES = {
    "neuromag": HEAD,
    "itab": HEAD,
    "mni": MNI,
    "spm": SCANNER_RAS,  # aligned, but not scaled to MNI
    "acpc": SCANNER_RAS,
    "scanras": SCANNER_RAS,
}
# By the start of the system's name, and the type of the channel.
_COILS = {
    ("neuromag122", "megplanar"): FIFF.FIFFV_COIL_NM_122,
    ("neuromag", "megplanar"): FIFF.FIFFV_COIL_VV_PLANAR_T1,
    ("neuromag", "megmag"): FIFF.FIFFV_COIL_VV_MAG_T3,
    ("ctf", "meggrad"): FIFF.FIFFV_COIL_CTF_GRAD,
    ("yokogawa", "meggrad"): FIFF.FIFFV_COIL_KIT_GRAD,
    ("ricoh", "meggrad"): FIFF.FIFFV_COIL_KIT_GRAD,
    ("bti", "meggrad"): FIFF.FIFFV_COIL_MAGNES_GRAD,
    ("bti", "megmag"): FIFF.FIFFV_COIL_MAGNES_MAG,
    ("", "megmag"): FIFF.FIFFV_COIL_POINT_MAGNETOMETER,
}
_LARGEST_VOLTAGE = 0.1  # a typical EEG sample above this is in microvolts, as FieldTrip reads most formats


def read(path: Path) -> Contents:
    from pymatreader import read_mat

    variables = read_mat(path, ignore_fields=["previous", "cfg"])
    found = {
        name: each
        for name, each in variables.items()
        if isinstance(each, dict) and {"label", "time"} <= each.keys() and {"avg", "trial"} & each.keys()
    }
    if not found:
        raise ValueError("it holds no FieldTrip structure with label, time, and avg or trial")
    if len(found) > 1 and any("trial" in each for each in found.values()):
        raise ValueError(
            f"it holds several recordings ({', '.join(found)}), where only averages may share a file"
        )
    parts = [_read_structure(path, name, structure) for name, structure in found.items()]
    return replace(parts[0], averages=[average for part in parts for average in part.averages])


def _read_structure(path: Path, name: str, structure: Structure) -> Contents:
    names = _strings(structure["label"])
    pieces = structure["time"] if isinstance(structure["time"], list) else [structure["time"]]
    times = np.atleast_1d(pieces[0])
    if any(len(piece) != len(times) or not np.allclose(piece, times) for piece in pieces):
        raise ValueError("its trials have different times; give them the same with ft_redefinetrial")
    info, points = _info(path, structure, names, round((len(times) - 1) / (times[-1] - times[0]), 6))
    data = np.array(structure.get("trial", structure.get("avg")), float).reshape(-1, len(names), len(times))
    electric = mne.pick_types(info, eeg=True, seeg=True, ecog=True)
    if len(electric) and np.nanmedian(np.abs(data[:, electric])) > _LARGEST_VOLTAGE / 10:
        log.info(f"{path}: by its size, the EEG is in microvolts.")
        data[:, electric] *= 1e-6
    if "trial" not in structure:
        count = max(1, int(np.nanmedian(structure.get("dof", 1))))
        return Contents([mne.EvokedArray(data[0], info, times[0], name, count)], points=points)
    if len(data) == 1 and times[0] >= 0:
        return Contents(raw=mne.io.RawArray(data[0], info), points=points)
    codes = np.asarray(structure.get("trialinfo", []))
    conditions = ["trials"] * len(data)
    if codes.size and codes.dtype.kind in "iuf":
        conditions = [f"{code:g}" for code in codes.reshape(len(data), -1)[:, 0]]
    trials = named_trials(lambda trial: np.array(data[trial], float), info, times[0], len(times), conditions)
    return Contents(epochs=trials, points=points)


def _info(
    path: Path, structure: Structure, names: list[str], rate: float
) -> tuple[mne.Info, Digitization | None]:
    grad, elec = (
        structure.get(key) if isinstance(structure.get(key), dict) else None for key in ("grad", "elec")
    )
    coils = {} if grad is None else _coils(path, grad)
    electrodes = {} if elec is None else dict.fromkeys(_strings(elec["label"]), "eeg")
    if elec is not None and "chantype" in elec:
        kinds = zip(electrodes, _strings(elec["chantype"]), strict=False)
        electrodes |= {name: kind for name, kind in kinds if kind in ("seeg", "ecog", "dbs")}

    def kind_of(name: str) -> str:
        if name in coils:
            return coils[name][0]
        other = grad is not None or is_auxiliary(name) or name.startswith("MEG")
        return electrodes.get(name) or body_signal(name) or ("misc" if other else "eeg")

    info = mne.create_info(names, rate, list(map(kind_of, names)))
    for channel in channels(info, *MEG_KINDS):
        _, channel["coil_type"], channel["loc"] = coils[channel["ch_name"]]
    info["dev_head_t"] = None
    system = str((grad or {}).get("coordsys", "")).lower()
    if system in _NOSE_FIRST or _FRAMES.get(system) == HEAD:
        info["dev_head_t"] = mne.Transform(
            "meg", "head", NOSE_FIRST_TO_RAS if system in _NOSE_FIRST else None
        )
    if elec is None or not electrodes.keys() & set(names):
        return info, None
    return info, give_positions(info, str(path), _electrodes(path, elec, system))


def _electrodes(path: Path, elec: Structure, system_of_coils: str) -> Digitization:
    positions = _positions(elec)
    named = [
        each for each in zip(_strings(elec["label"]), positions, strict=True) if np.isfinite(each[1]).all()
    ]
    if isinstance(fid := elec.get("fid"), dict) and "label" in fid:
        named += zip(_strings(fid["label"]), _positions(fid), strict=True)
    points = from_named_points(path, [(name, position.tolist()) for name, position in named])
    points = points.scaled(_metres(path, elec, points.points()))
    system = str(elec.get("coordsys", system_of_coils)).lower()
    if system in _NOSE_FIRST:
        return points.turned_from_nose_first()
    return replace(points, frames=Frames(_FRAMES.get(system, UNKNOWN)))


def _positions(structure: Structure) -> Floats:
    """FieldTrip has renamed this field over the years."""
    for key in ("chanpos", "elecpos", "pos", "pnt"):
        if key in structure:
            return np.reshape(structure[key], (-1, 3))
    raise ValueError("its elec has no positions")


def _coils(path: Path, grad: Structure) -> dict[str, tuple[str, int, Floats]]:
    """Return each MEG channel's kind, and MNE's coil type and location."""
    if not {"chanpos", "chanori", "chantype"} <= grad.keys():
        raise ValueError("its grad is of an old FieldTrip; update it with ft_datatype_sens")
    balance = grad.get("balance", {}).get("current", "none")
    if applied := [step for step in _strings(balance) if step != "none"]:
        warn(
            f"{path}: the lead field lacks FieldTrip's '{applied[0]}' mixing of the MEG channels, so "
            "sources may be misplaced. Give the system's own file, or data from before that step."
        )
    metres, system = _metres(path, grad, grad["chanpos"]), str(grad.get("type", "")).lower()
    coils = {}
    for row, (name, kind) in enumerate(zip(_strings(grad["label"]), _strings(grad["chantype"]), strict=True)):
        if not kind.startswith("meg") or not np.isfinite(grad["chanpos"][row]).all():
            continue
        coil = next(
            (coil for (start, of), coil in _COILS.items() if system.startswith(start) and of == kind), None
        )
        if coil is None:
            raise ValueError(f"the shape of a '{kind}' channel of the system '{system}' is not known")
        normal = grad["chanori"][row] / np.linalg.norm(grad["chanori"][row])
        along = np.eye(3)[np.abs(normal).argmin()]
        if kind == "megplanar":  # it measures the change from its negative loop to its positive one
            weights = grad["tra"][row] * (grad["coilori"] @ normal)
            along = grad["coilpos"][weights.argmax()] - grad["coilpos"][weights.argmin()]
        across = np.cross(normal, along) / np.linalg.norm(np.cross(normal, along))
        location = np.concatenate([metres * grad["chanpos"][row], np.cross(across, normal), across, normal])
        coils[name] = ("grad" if kind == "megplanar" else "mag", coil, location)
    return coils


def _metres(path: Path, sensors: Structure, positions: Floats) -> float:
    if (unit := str(sensors.get("unit"))) not in units.METRES:
        unit = units.choose_unit(
            path, units.extent(positions[np.isfinite(positions).all(axis=1)]), None, None
        )
    return units.METRES[unit]


def _strings(cell: Any) -> list[str]:
    """MATLAB's cell of one string is read as that string."""
    return [cell] if isinstance(cell, str) else list(map(str, cell))

"""Check that a recording's sensors are where the lead field has them. Names alone do not show that."""

from collections.abc import Mapping
from typing import Any

import mne
import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.io.results.mne_forward import describe_sensors
from eegmeg_fenicsx.pipeline.data.matching.selection import kinds_of
from eegmeg_fenicsx.sensors.alignment import turn_degrees
from eegmeg_fenicsx.sensors.fitting import landmark_fit
from eegmeg_fenicsx.sensors.labels import listed, match_names

type Metadata = Mapping[str, Any]

_REMEDY = "Make the lead field from this recording."
_MID_BRAIN = np.array([0, 0, 0.04])  # in the head frame
_HEAD_SHIFT, _HEAD_TURN = 0.003, 3.0  # m and degrees: about what a session's head position is good to
# Distances in m from which the typical sensor is worth a warning, and from which any one is elsewhere.
_COILS, _ELECTRODES, _CONTACTS = (0.003, 0.015), (0.005, 0.03), (0.002, 0.005)
_LEVER = 0.05  # m. A coil that turns by an angle errs about as one that moves by this times the angle.
_FEW = 0.2  # the largest share of misplaced sensors that is left out instead of refused


def well_placed(metadata: Metadata, info: mne.Info, names: list[str]) -> list[str]:
    """Return the channels that sit as in the lead field. Warn of a shift, and refuse another layout."""
    recorded, misplaced = describe_sensors(info), []
    found, ours, theirs = _paired(metadata, recorded, "coils", names)
    if set(names) & set(recorded.get("coils", ())):
        _require_same_grade(metadata, recorded)
        planar = np.array([kind == "grad" for kind in kinds_of(info, found)], bool)
        if found and _coil_distances(ours, theirs, planar).max() > _COILS[0]:
            ours, theirs = _on_head(ours, metadata), _on_head(theirs, recorded)
            misplaced += _judged("MEG sensors", found, _coil_distances(ours, theirs, planar), *_COILS)
        else:
            _warn_of_head_motion(metadata, recorded)
    found, ours, theirs = _paired(metadata, recorded, "electrodes", names)
    if len(found) >= 4:
        distances = _distances_after_fit(ours, theirs, resize=True)
        misplaced += _judged("electrodes", found, distances, *_ELECTRODES)
        if distances.max() > 0.001 and np.median(distances) <= _ELECTRODES[0]:
            _warn_of_cap_motion(metadata, ours, theirs)
    found, ours, theirs = _paired(metadata, recorded, "contacts", names)
    if len(found) >= 4:
        misplaced += _judged("contacts", found, _distances_after_fit(ours, theirs, resize=False), *_CONTACTS)
    return [name for name in names if name not in misplaced]


def to_recording_frame(metadata: Metadata, info: mne.Info) -> Floats | None:
    """Find the rigid motion, if there is one, from the lead field's electrodes to the recording's."""
    found, ours, theirs = _paired(metadata, describe_sensors(info), "electrodes", info["ch_names"])
    if len(found) < 4 or "device_to_head" in metadata:
        return None
    matrix, _ = landmark_fit(ours, theirs)
    if np.abs(ours - theirs).max() < 1e-5 or np.abs(transformed(matrix, ours) - theirs).max() > 0.001:
        return None
    return matrix


def sensor_positions(metadata: Metadata, info: mne.Info, names: list[str]) -> Floats:
    """Return positions in the head frame: the recording's, else the lead field's, else NaN."""
    recorded = describe_sensors(info)
    places: dict[str, Any] = {}
    for described in (metadata, recorded):
        coils = described.get("coils", {})
        known = {**described.get("electrodes", {}), **described.get("contacts", {})}
        known |= zip(coils, _on_head(np.reshape(list(coils.values()), (-1, 12)), described), strict=True)
        spelled = list(known)
        places |= {name: known[spelled[row]][:3] for name, row in match_names(names, spelled).items()}
    return np.array([places.get(name, [np.nan] * 3) for name in names])


def _paired(ours: Metadata, theirs: Metadata, key: str, names: list[str]) -> tuple[list[str], Floats, Floats]:
    own, recorded = ours.get(key, {}), theirs.get(key, {})
    rows, places = match_names([name for name in names if name in recorded], list(own)), list(own.values())
    return list(rows), np.array([places[row] for row in rows.values()]), np.array([recorded[n] for n in rows])


def _on_head(coils: Floats, described: Metadata) -> Floats:
    matrix = np.array(described.get("device_to_head", np.eye(4)))
    turned = (coils.reshape(-1, 4, 3) @ matrix[:3, :3].T).reshape(coils.shape)
    return turned + np.r_[matrix[:3, 3], np.zeros(9)]


def _coil_distances(ours: Floats, theirs: Floats, planar: np.ndarray) -> Floats:
    """Return how far each coil has moved or turned. Only a planar one can tell a turn about its normal."""
    place, across, _, normal = np.linalg.norm((ours - theirs).reshape(-1, 4, 3), axis=2).T
    return np.maximum(place, _LEVER * np.maximum(normal, across * planar))


def _distances_after_fit(ours: Floats, theirs: Floats, *, resize: bool) -> Floats:
    """Compare two layouts whatever their frames. The second fit leaves out what the first fitted worst."""
    fitted = np.ones(len(ours), bool)
    for _ in range(2):
        size = landmark_fit(ours[fitted], theirs[fitted])[1] if resize else 1.0
        matrix = landmark_fit(size * ours[fitted], theirs[fitted])[0]
        distances = np.linalg.norm(transformed(matrix, size * ours) - theirs, axis=1) / max(size, 1e-9)
        fitted = distances <= np.quantile(distances, 1 - _FEW)
    return distances


def _judged(what: str, names: list[str], distances: Floats, doubtful: float, wrong: float) -> list[str]:
    misplaced = [name for name, distance in zip(names, distances, strict=True) if distance > wrong]
    if len(misplaced) > _FEW * len(names):
        raise ValueError(
            f"{len(misplaced)} of {len(names)} {what} have the lead field's names, but other positions or "
            f"orientations ({listed(misplaced, 3)}), by up to {1e3 * distances.max():.0f} mm. {_REMEDY}"
        )
    if misplaced:
        warn(
            f"Left out {len(misplaced)} {what} that sit elsewhere than in the lead field: "
            f"{listed(misplaced)}. {_REMEDY}"
        )
    if (typical := np.median(distances)) > doubtful:
        warn(
            f"The {what} lie about {1e3 * typical:.0f} mm from their positions in the lead field, and "
            f"sources may be off by as much. {_REMEDY}"
        )
    return misplaced


def _warn_of_cap_motion(metadata: Metadata, ours: Floats, theirs: Floats) -> None:
    """The same cap was put on again. That shows only if the lead field has a head frame too."""
    shift = np.median(np.linalg.norm(ours - theirs, axis=1))
    if "head_to_mesh" in metadata and shift > _ELECTRODES[0]:
        warn(
            f"The cap lies about {1e3 * shift:.0f} mm from its position in the lead field, and sources may "
            f"be off by as much. {_REMEDY}"
        )


def _require_same_grade(ours: Metadata, theirs: Metadata) -> None:
    if (grade := ours.get("compensation_grade", theirs["compensation_grade"])) != theirs[
        "compensation_grade"
    ]:
        raise ValueError(
            f"the recording is at CTF compensation grade {theirs['compensation_grade']}, but the lead field "
            f"is at grade {grade}. Make the lead field from this recording, or bring the recording and its "
            f"covariance to grade {grade}."
        )


def _warn_of_head_motion(ours: Metadata, theirs: Metadata) -> None:
    if "device_to_head" not in ours or "device_to_head" not in theirs:
        return
    motion = np.array(theirs["device_to_head"]) @ np.linalg.inv(ours["device_to_head"])
    shift = np.linalg.norm(transformed(motion, _MID_BRAIN) - _MID_BRAIN)
    if shift > _HEAD_SHIFT or turn_degrees(motion) > _HEAD_TURN:
        warn(
            f"The head lies {1e3 * shift:.0f} mm and {turn_degrees(motion):.0f}° from where the lead "
            f"field has it, and sources will be off by as much. {_REMEDY}"
        )

"""The fields of the eyes, the heart and the muscles at a recording's sensors, in a sphere."""

import numpy as np
from mne.transforms import apply_trans

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.model.rivals import EYES, HEART, MUSCLE, Circumstances, Rival
from eegmeg_fenicsx.pipeline.data.prepared import Prepared

# In metres. The eyes are HArtMuT's (Harmening and others, 2022), and the others are in the head frame.
_EYES_MNI = np.array([[-0.035, 0.067, -0.024], [0.035, 0.067, -0.024]])
_USUAL_EYES = np.array([[-0.033, 0.085, 0.01], [0.033, 0.085, 0.01]])
_HEART = np.array([-0.03, 0.04, -0.25])
_CENTRE = np.array([0.0, 0.015, 0.04])
_SCALP = 0.33  # S/m
_MOVE = 0.012  # metres by which an artefact's place is in doubt
_UNEVEN = 0.3  # how much the two eyes differ, and electric from magnetic fields
_MUSCLE_DEPTHS = (0.012, 0.035)  # metres below an electrode; a broad muscle's field is like a deeper dipole's


def circumstances_of(prepared: Prepared) -> Circumstances:
    """Return the artefacts that these sensors may see, and what the recording says of them. Local."""
    sensors, own = _Sensors(prepared), prepared.lead.frames.from_mni(_EYES_MNI)
    eyes = _USUAL_EYES if own is None else own

    def both(shift: Floats) -> Floats:
        return sensors.fields(eyes[0] + shift) + sensors.fields(eyes[1] + shift)

    moves, gaze, heart = _MOVE * np.eye(3), both(np.zeros(3)), sensors.fields(_HEART)
    uneven = _UNEVEN * (sensors.fields(eyes[0]) - sensors.fields(eyes[1]))
    moved = [(both(move) - both(-move)) / 2 for move in moves[1:]]
    rivals = [Rival(EYES, gaze, np.concatenate([uneven, *moved, _UNEVEN * gaze * sensors.electric]))]
    moved = [sensors.fields(_HEART + 4 * move) - heart for move in moves[:2]]
    rivals.append(Rival(HEART, heart, np.concatenate([*moved, _UNEVEN * heart * sensors.electric])))
    for row in sensors.over_muscles():
        outward = sensors.places[row] - _CENTRE
        for depth in _MUSCLE_DEPTHS:
            place = sensors.places[row] - depth * outward / np.linalg.norm(outward)
            fields = sensors.fields(place)
            strays = np.concatenate(
                [(sensors.fields(place + m / 2) - sensors.fields(place - m / 2)) / 2 for m in moves]
            )
            rivals.append(Rival(MUSCLE, fields, strays, prepared.whole.ch_names[row]))
    monitors = {{"eyes": EYES, "heart": HEART}[organ]: each for organ, each in prepared.monitors.items()}
    rate = prepared.whole.info["sfreq"] if prepared.band is None else None
    shown = tuple(rival for rival in rivals if rival.patterns.any())
    return Circumstances(shown, monitors, prepared.noise_dof, rate)


class _Sensors:
    """Those outside the head whose places are known. The others see no artefact but their own."""

    def __init__(self, prepared: Prepared) -> None:
        info, kinds = prepared.whole.info, np.array(prepared.whole.get_channel_types())
        known = np.isfinite(prepared.sensor_positions).all(axis=1)
        self.places, self._projector = np.nan_to_num(prepared.sensor_positions), prepared.projector
        self.electric, self._planar = known & (kinds == "eeg"), known & (kinds == "grad")
        self._magnetic = self._planar | (known & (kinds == "mag"))
        axes = np.nan_to_num([channel["loc"][3:12] for channel in info["chs"]]).reshape(-1, 3, 3)
        if info["dev_head_t"] is not None:
            axes = apply_trans(info["dev_head_t"], axes, move=False)
        self._along, self._normals = axes[:, 0], axes[:, 2]

    def over_muscles(self) -> list[int]:
        """The muscles of the face, jaw and neck lie under a cap's rim."""
        return np.flatnonzero(self.electric & (self.places[:, 2] < _CENTRE[2] + 0.02)).tolist()

    def fields(self, place: Floats) -> Floats:
        """Return what unit dipoles along x, y and z give, (3, sensors)."""
        values = np.zeros((len(self.places), 3))
        values[self.electric] = _potentials(self.places[self.electric] - _CENTRE, place - _CENTRE)
        coils, step = self._magnetic, 0.008
        offsets, normals = self.places[coils] - place, self._normals[coils]
        ahead, behind = (_induction(offsets + sign * step * self._along[coils], normals) for sign in (1, -1))
        planar = self._planar[coils, None]
        values[coils] = np.where(planar, (ahead - behind) / (2 * step), _induction(offsets, normals))
        return (self._projector @ values).T


def _potentials(electrodes: Floats, place: Floats) -> Floats:
    """On a uniform sphere through each electrode, or in an endless medium for a place far outside."""
    offsets = electrodes - place
    distances, radii = (np.linalg.norm(each, axis=1, keepdims=True) for each in (offsets, electrodes))
    distances = np.maximum(distances, _MOVE)
    potentials = 2 * offsets / distances**3
    if len(radii) and np.linalg.norm(place) < 1.3 * radii.max():
        outward = electrodes / radii
        across = np.maximum(radii + distances - outward @ place[:, None], _MOVE)
        potentials = potentials + (outward + offsets / distances) / (radii * across)
    return potentials / (4 * np.pi * _SCALP)


def _induction(offsets: Floats, normals: Floats) -> Floats:
    """Of the primary current alone, by Biot and Savart."""
    return 1e-7 * np.cross(offsets, normals) / np.linalg.norm(offsets, axis=1, keepdims=True) ** 3

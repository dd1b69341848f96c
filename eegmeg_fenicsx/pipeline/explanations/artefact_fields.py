"""The fields of the eyes, the heart and the muscles at a recording's sensors."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from mne.transforms import apply_trans, translation
from scipy.spatial.distance import cdist

from eegmeg_fenicsx.anatomy.frames import MNI
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.model.rivals import EYES, HEART, MUSCLE, Circumstances, Rival
from eegmeg_fenicsx.pipeline.data.prepared import Prepared

# Places are in metres in MNI152. The eyes are HArtMuT's (Harmening and others, 2022).
_EYES = np.array([[-0.035, 0.067, -0.024], [0.035, 0.067, -0.024]])
_HEART = np.array([-0.03, 0.0, -0.29])
_CENTRE = np.array([0.0, -0.012, -0.003])
_RIM = 0.017  # the height below which electrodes lie over the muscles of the face, jaw and neck
_USUAL_SHIFT = np.array([0.0, 0.022, 0.04])  # from MNI152 to a head frame, where no way between them is known
_SCALP = 0.33  # S/m
_MOVE = 0.012  # metres by which an artefact's place is in doubt
_UNEVEN = 0.3  # how much the two eyes differ, and electric from magnetic fields
_MUSCLE_REACHES = (0.02, 0.04)  # metres along the scalp, of a small muscle's field and of a broad one's
_MOTOR_UNITS = 0.25  # of that field, what each electrode picks up from the fibres just under it
_MUSCLE_PATTERNS = 12  # as many as a `Rival` holds


def circumstances_of(prepared: Prepared) -> Circumstances:
    """Return the artefacts that these sensors may see, and what the recording says of them. Local."""
    sensors = _Sensors(prepared)
    rivals = [_eyes(sensors), _heart(sensors), *_muscles(sensors, prepared.whole.ch_names)]
    monitors = {{"eyes": EYES, "heart": HEART}[organ]: each for organ, each in prepared.monitors.items()}
    rate = prepared.whole.info["sfreq"] if prepared.band is None else None
    shown = tuple(rival for rival in rivals if rival.patterns.any())
    return Circumstances(shown, monitors, prepared.noise_dof, rate)


def _eyes(sensors: "_Sensors") -> Rival:
    left, right = sensors.from_mni(_EYES)

    def both(shift: Floats) -> Floats:
        return sensors.fields(left + shift) + sensors.fields(right + shift)

    gaze, uneven = both(np.zeros(3)), _UNEVEN * (sensors.fields(left) - sensors.fields(right))
    moved = [(both(move) - both(-move)) / 2 for move in _MOVE * np.eye(3)[1:]]
    return Rival(EYES, gaze, np.concatenate([uneven, *moved, _UNEVEN * gaze * sensors.electric]))


def _heart(sensors: "_Sensors") -> Rival:
    place = sensors.from_mni(_HEART)
    fields = sensors.fields(place)
    moved = [sensors.fields(place + move) - fields for move in 4 * _MOVE * np.eye(3)[:2]]
    return Rival(HEART, fields, np.concatenate([*moved, _UNEVEN * fields * sensors.electric]))


def _muscles(sensors: "_Sensors", names: list[str]) -> Iterator[Rival]:
    """A muscle is a sheet outside the skull, so its field is any smooth one about an electrode."""
    distances = cdist(sensors.places, sensors.places)
    for row, reach in product(sensors.over_muscles(), _MUSCLE_REACHES):
        near = np.flatnonzero(sensors.electric & (distances[row] < 3 * reach))
        alike = np.exp(-0.5 * (distances[np.ix_(near, near)] / (1.5 * reach)) ** 2)
        sizes = np.exp(-0.5 * (distances[row, near] / reach) ** 2)
        powers, shapes = np.linalg.eigh(
            np.outer(sizes, sizes) * (alike + _MOTOR_UNITS**2 * np.eye(len(near)))
        )
        strongest = (shapes * np.sqrt(powers.clip(0))).T[::-1][:_MUSCLE_PATTERNS]
        # An eigenvector's sign is arbitrary, and would make a seed give other draws on another machine.
        fields = np.where(strongest @ sizes**2 < 0, -1, 1)[:, None] * strongest @ sensors.projector[:, near].T
        yield Rival(MUSCLE, fields[:3], fields[3:], names[row])


class _Sensors:
    """Those outside the head whose places are known. The others see no artefact but their own."""

    def __init__(self, prepared: Prepared) -> None:
        info, kinds = prepared.whole.info, np.array(prepared.whole.get_channel_types())
        known = np.isfinite(prepared.sensor_positions).all(axis=1)
        self.places, self.projector = np.nan_to_num(prepared.sensor_positions), prepared.projector
        self.electric, self._planar = known & (kinds == "eeg"), known & (kinds == "grad")
        self._magnetic = self._planar | (known & (kinds == "mag"))
        axes = np.nan_to_num([channel["loc"][3:12] for channel in info["chs"]]).reshape(-1, 3, 3)
        if info["dev_head_t"] is not None:
            axes = apply_trans(info["dev_head_t"], axes, move=False)
        self._along, self._normals = axes[:, 0], axes[:, 2]
        to_mni = prepared.lead.frames.matrix(MNI)
        self._to_mni = translation(*-_USUAL_SHIFT) if to_mni is None else to_mni
        self._centre = self.from_mni(_CENTRE)

    def from_mni(self, places: Floats) -> Floats:
        """A recording without fiducials has its origin anywhere, so no place is given in its frame."""
        return apply_trans(np.linalg.inv(self._to_mni), places)

    def over_muscles(self) -> list[int]:
        return np.flatnonzero(self.electric & (apply_trans(self._to_mni, self.places)[:, 2] < _RIM)).tolist()

    def fields(self, place: Floats) -> Floats:
        """Return what unit dipoles along x, y and z give in a sphere, (3, sensors)."""
        values = np.zeros((len(self.places), 3))
        values[self.electric] = _potentials(self.places[self.electric] - self._centre, place - self._centre)
        coils, step = self._magnetic, 0.008
        offsets, normals = self.places[coils] - place, self._normals[coils]
        ahead, behind = (_induction(offsets + sign * step * self._along[coils], normals) for sign in (1, -1))
        planar = self._planar[coils, None]
        values[coils] = np.where(planar, (ahead - behind) / (2 * step), _induction(offsets, normals))
        return (self.projector @ values).T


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

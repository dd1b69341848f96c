"""Sensors from a recording, a montage or a table, as an `mne.Info` with what that cannot hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import mne
import numpy as np
from mne.io.constants import FIFF

from eegmeg_fenicsx.anatomy.frames import HEAD, Frames
from eegmeg_fenicsx.core.arrays import Floats, Ints, transformed
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.reading import FileError
from eegmeg_fenicsx.io.recordings.recording import Recording, open_recording
from eegmeg_fenicsx.io.sensors import info_points
from eegmeg_fenicsx.io.sensors.digitization import Digitization
from eegmeg_fenicsx.io.sensors.info_points import CONTACT_KINDS, MEG_KINDS, channels, is_placed, points_of
from eegmeg_fenicsx.io.sensors.position_files import holds_positions, read_positions, standard_montage
from eegmeg_fenicsx.sensors import caps
from eegmeg_fenicsx.sensors.labels import body_signal, listed

__all__ = [
    "CONTACT_KINDS",
    "MEG_KINDS",
    "SensorFile",
    "from_info",
    "from_recording",
    "listed",
    "read_sensors",
]

# Below these, MNE numbers ideal coils, and above them those of infant and on-scalp systems.
_DEWAR_TYPES = range(2001, 7000)
_KIT_COILS = (FIFF.FIFFV_COIL_KIT_GRAD,)
_BTI_COILS = (FIFF.FIFFV_COIL_MAGNES_MAG, FIFF.FIFFV_COIL_MAGNES_GRAD)


@dataclass(frozen=True, eq=False)
class SensorFile:
    """Channels with positions, in metres, in the frame that results are reported in.

    Attributes:
        label: The file or montage, for messages.
        info: The channels, in the file's order.
        origin: A montage has no person's size. A table may be in any frame, and a recording is in the head's.
        fiducials: Left preauricular point, nasion and right preauricular point, if known.
        as_written: The transform back to the file's own coordinates.
        sizes: Inner radius and radius in metres, and impedance in ohms, by name; NaN where unknown.
        references: The channels that the file marks as reference.
        frames: The frame of the positions, and the transforms known from it.
        made_up_fiducials: MNE invented the file's fiducials, so its frame is only roughly the head frame.
    """

    label: str
    info: mne.Info
    origin: Literal["recording", "table", "montage"]
    fiducials: Floats | None = None
    as_written: Floats = field(default_factory=lambda: np.eye(4))
    sizes: Mapping[str, tuple[float, float, float]] = field(default_factory=dict)
    references: tuple[str, ...] = ()
    frames: Frames = field(default_factory=lambda: Frames(HEAD))
    made_up_fiducials: bool = False

    @cached_property
    def idealized(self) -> bool:
        """Whether the electrodes are a montage's or lie on a sphere, and so were not measured on a person."""
        return self.origin == "montage" or caps.is_idealized(self.positions("eeg"), self.names("eeg"))

    @cached_property
    def coil_misfit(self) -> float:
        return info_points.kit_coil_misfit(self.info)

    @property
    def in_a_dewar(self) -> bool:
        """Whether the MEG sensors are those of an adult's cryogenic helmet."""
        types = [int(channel["coil_type"]) & 0xFFFF for channel in channels(self.info, *MEG_KINDS)]
        return bool(types) and all(each in _DEWAR_TYPES for each in types)

    def without(self, names: Sequence[str]) -> "SensorFile":
        if not names:
            return self
        kept = [pick for pick, name in enumerate(self.info["ch_names"]) if name not in names]
        return replace(self, info=mne.pick_info(self.info, kept, verbose="error"))

    def standard_places(self) -> dict[str, Floats]:
        """Return where the electrodes of a known cap lie on the template, if theirs is that arrangement."""
        return caps.matching_places(self.positions("eeg"), self.names("eeg"))

    def picks(self, *kinds: str) -> Ints:
        return np.flatnonzero(np.isin(self.info.get_channel_types(), kinds))

    def names(self, *kinds: str) -> list[str]:
        return [self.info["ch_names"][pick] for pick in self.picks(*kinds)]

    def kinds(self, *kinds: str) -> list[str]:
        return [kind for kind in self.info.get_channel_types() if kind in kinds]

    def positions(self, *kinds: str) -> Floats:
        return np.reshape([self.info["chs"][pick]["loc"][:3] for pick in self.picks(*kinds)], (-1, 3))

    def for_mne_forward(self) -> "SensorFile":
        """Leave out sEEG and ECoG, and refuse names that MNE's forward solutions cannot hold."""
        if unfit := [name for name in self.info["ch_names"] if not name.isascii() or ":" in name]:
            raise FileError(
                f"{self.label} has the channel '{unfit[0]}', but an MNE forward solution holds only ASCII "
                "names without a colon. Rename it, or write a .h5 file."
            )
        if not (contacts := self.names(*CONTACT_KINDS)):
            return self
        cause = f"{self.label} has intracranial contacts, which an MNE forward solution cannot hold"
        if not self.names("eeg", *MEG_KINDS):
            raise FileError(f"{cause}. Write a .h5 file.")
        warn(f"{cause}. Left out: {listed(contacts)}.")
        return replace(self, info=mne.pick_info(self.info, self.picks("eeg", "ref_meg", *MEG_KINDS)))

    def head_shape(self) -> Floats:
        """Return the digitized points on the scalp, other than the channels."""
        return points_of(self.info, self.label).head_shape


def read_sensors(
    source: PathLike,
    unit: str | None = None,
    only: str | None = None,
    *,
    positions: PathLike | None = None,
    markers: Sequence[PathLike] = (),
) -> SensorFile:
    """Read a file, or make the montage of that name. Not collective.

    `only` keeps "eeg" or "meg". `positions` and `markers` complete a recording, as in `open_recording`.
    """
    if not holds_positions(source):
        recording = open_recording(source, positions=positions, markers=markers, unit=unit, header_only=True)
        return from_recording(recording, only)
    if positions is not None or markers:
        raise FileError(f"{source} is no recording, so it takes neither --positions nor --markers.")
    points = read_positions(source, unit)
    if only == "meg":
        raise FileError(f"{source} has no MEG sensors. Give a recording, or leave out --only.")
    if not points.electrodes:
        raise info_points.no_electrodes(points.label)
    return _from_points(points)


def from_info(info: mne.Info, label: str, only: str | None = None) -> SensorFile:
    """Keep the channels that can be modelled. EEG without any positions gets the standard ones."""
    info = info.copy()
    info_points.mend_unit(info, label)
    info_points.mend_fiducials(info, label)
    return from_recording(Recording(label, info), only)


def from_recording(recording: Recording, only: str | None = None) -> SensorFile:
    """As `from_info`, with what the recording knows about its positions."""
    info, label = recording.info, recording.path
    coils = [] if only == "eeg" else channels(info, *MEG_KINDS)
    electric = [] if only == "meg" else channels(info, "eeg", *CONTACT_KINDS)
    # An OPM's channel has no position if its sensor was not in the helmet.
    meg = [ch["ch_name"] for ch in coils if np.isfinite(ch["loc"][:12]).all() and ch["loc"][9:12].any()]
    placed = [ch["ch_name"] for ch in electric if is_placed(ch)]
    if not meg and not placed:
        return _by_names(info, label, only)
    if meg:
        _require_head_position(info, label, has_eeg=bool(placed))
    _report_unplaced(label, [ch["ch_name"] for ch in coils + electric], meg + placed)
    references = [
        ch["ch_name"] for ch in channels(info, "ref_meg") if meg and (is_placed(ch) or info["comps"])
    ]
    picks = mne.pick_channels(info["ch_names"], meg + references + placed, ordered=False)
    points = recording.points or points_of(info, label)
    return _sensor_file(mne.pick_info(info, picks, verbose="error"), replace(points, label=label))


def _sensor_file(info: mne.Info, points: Digitization) -> SensorFile:
    made_up = points.origin != "montage" and info_points.are_made_up(points.fiducials)
    return SensorFile(
        points.label,
        info,
        points.origin,
        None if made_up else points.fiducials,
        points.as_written,
        points.sizes,
        tuple(name for name in points.references if name in info["ch_names"]),
        points.frames,
        made_up,
    )


def _from_points(points: Digitization) -> SensorFile:
    info = mne.create_info(list(points.electrodes), 1000.0, points.kind, verbose="error")
    info_points.set_points(info, points)
    return _sensor_file(info, points)


def _by_names(info: mne.Info, label: str, only: str | None) -> SensorFile:
    """Give a known cap its standard positions. Contacts in the head have none, whatever their names."""
    names = [] if only == "meg" else [channel["ch_name"] for channel in channels(info, "eeg")]
    own = info_points.electrode_names(names, label)
    if (cap := caps.identify(own.values())) is None:
        fault = f"{label} has no {only.upper() if only else 'MEG or EEG'} channels with positions"
        if names:
            raise FileError(
                f"{fault}, and its names ({listed(names, 4)}) are not those of one known cap. "
                "Give --positions with a file of the electrodes, or with the name of the cap's MNE montage."
            )
        if only != "meg" and channels(info, *CONTACT_KINDS):
            raise FileError(f"{fault}. Give --positions with a table of the contacts.")
        if only != "eeg" and channels(info, *MEG_KINDS):
            raise FileError(f"{fault}. Give another recording{', or leave out --only' if only else ''}.")
        raise FileError(f"{fault}. {info_points.other_kinds(info)}")
    montage = standard_montage(cap)
    if cap == caps.TEN_FIVE:
        to_head = np.linalg.inv(montage.as_written)
        places = caps.standard_positions(own.values())
        electrodes = {name: transformed(to_head, places[own[name]]) for name in own if own[name] in places}
    else:
        electrodes = {n: montage.electrodes[m] for n, m in info_points.paired(names, label, montage).items()}
    _report_unplaced(label, [ch["ch_name"] for ch in channels(info, "eeg", *CONTACT_KINDS)], list(electrodes))
    warn(
        f"{label} has no electrode positions, so the standard ones of their names are taken, as in "
        f"{'the 10-05 system' if cap == caps.TEN_FIVE else cap}. If you have measured ones, give --positions."
    )
    return _from_points(replace(montage, label=label, electrodes=electrodes))


def _report_unplaced(label: str, names: list[str], placed: list[str]) -> None:
    if unplaced := [name for name in names if name not in placed and not body_signal(name)]:
        warn(f"{label}: left out, for lack of a position: {listed(unplaced)}.")


def _require_head_position(info: mne.Info, label: str, *, has_eeg: bool) -> None:
    coil = channels(info, *MEG_KINDS)[0]["coil_type"]
    # MNE writes the identity where a KIT or BTi recording was converted without its digitization.
    placeholder = coil in _KIT_COILS + _BTI_COILS and not info["dig"]
    if info["dev_head_t"] is not None and not (
        placeholder and np.allclose(info["dev_head_t"]["trans"], np.eye(4))
    ):
        return
    if coil in _KIT_COILS:
        remedy = "Give the .con or .sqd file, and --markers for each of its .mrk, .elp and .hsp files"
    elif coil in _BTI_COILS:
        remedy = "Give the BTi data file, with its hs_file in the same folder"
    else:
        remedy = "Give a recording for which the head's position was measured; an empty room has none"
    raise FileError(
        f"{label} lacks the head's place in the helmet. {remedy}.{' Or use --only eeg.' if has_eeg else ''}"
    )

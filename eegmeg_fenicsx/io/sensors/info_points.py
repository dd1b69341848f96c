"""The electrodes' positions and the digitized points in an `mne.Info`: read, set and mend them."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import mne
import numpy as np
from mne.io.constants import FIFF

from eegmeg_fenicsx.anatomy.frames import HEAD, UNKNOWN, Frames
from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.reading import FileError
from eegmeg_fenicsx.io.sensors.digitization import NOSE_FIRST_TO_RAS, USUAL_RADIUS, Digitization
from eegmeg_fenicsx.sensors.labels import (
    body_signal,
    canonical,
    derivations,
    is_auxiliary,
    is_reference,
    listed,
    match_names,
)

MEG_KINDS = ("mag", "grad")
CONTACT_KINDS = ("seeg", "ecog", "dbs")
_ON_THE_SCALP = (FIFF.FIFFV_POINT_EXTRA, FIFF.FIFFV_POINT_HPI)
_MOST_CHANNELS = 0.75  # a few derivations, such as those for the eyes, may have other references
_BEYOND_ANY_HEAD, _MOST_CENTIMETRES = 0.5, 25  # distances from the origin
_EQUATOR = np.array([[-1.0, 0, 0], [0, 1, 0], [1, 0, 0]])


def channels(info: mne.Info, *kinds: str) -> list[dict]:
    return [ch for ch, kind in zip(info["chs"], info.get_channel_types(), strict=True) if kind in kinds]


def other_kinds(info: mne.Info) -> str:
    """Return sentences for a recording that lacks the wanted sensors: what it has, and what to do."""
    counts = Counter(info.get_channel_types())
    has = (
        f"Its channels are of these types: {', '.join(f'{count} {kind}' for kind, count in counts.items())}."
    )
    if "csd" in counts:
        return f"{has} A current source density is no potential, so give the data from before that transform."
    if counts.keys() & {*MEG_KINDS, "eeg", *CONTACT_KINDS}:
        return f"{has} Leave out --only."
    return f"{has} Only potentials and magnetic fields can be localized. If a type is wrong, correct it."


def is_placed(channel: dict) -> bool:
    return bool(np.isfinite(channel["loc"][:3]).all() and channel["loc"][:3].any())


def points_of(info: mne.Info, label: str) -> Digitization:
    """Return what an Info holds. MNE calls it the head frame."""
    dig = [point for point in info.get("dig") or () if point["coord_frame"] == FIFF.FIFFV_COORD_HEAD]
    dig = [point for point in dig if np.isfinite(point["r"]).all()]
    cardinal = {point["ident"]: point["r"] for point in dig if point["kind"] == FIFF.FIFFV_POINT_CARDINAL}
    placed = filter(is_placed, channels(info, "eeg", *CONTACT_KINDS))
    electrodes = {channel["ch_name"]: channel["loc"][:3].copy() for channel in placed}
    return Digitization(
        label,
        electrodes,
        np.array([cardinal[ident] for ident in (1, 2, 3)], float) if {1, 2, 3} <= cardinal.keys() else None,
        np.array([point["r"] for point in dig if point["kind"] in _ON_THE_SCALP], float).reshape(-1, 3),
        "recording",
        Frames(HEAD),
        references=tuple(filter(is_reference, electrodes)),
    )


def set_points(info: mne.Info, points: Digitization) -> None:
    """Replace the electrodes' positions and the digitized points.

    MNE's set_montage would make up missing fiducials, and move points that must keep their frame.
    """
    for channel in channels(info, "eeg", *CONTACT_KINDS):
        channel["loc"] = np.full(12, np.nan)
        if channel["ch_name"] in points.electrodes:
            channel["loc"][:6] = [*points.electrodes[channel["ch_name"]], 0, 0, 0]
            channel["coord_frame"] = FIFF.FIFFV_COORD_HEAD
    lpa, nasion, rpa = [None] * 3 if points.fiducials is None else points.fiducials
    shape = points.head_shape if len(points.head_shape) else None
    numbered = {str(number): point for number, point in enumerate(points.points(), 1)}
    montage = mne.channels.make_dig_montage(numbered, nasion, lpa, rpa, shape, coord_frame="head")
    with info._unlock():
        info["dig"] = montage.dig or None


def kit_coil_misfit(info: mne.Info) -> float:
    """Return how far KIT's worst marker coil lies from its digitized place; zero for other recordings."""
    if not any(channel["coil_type"] == FIFF.FIFFV_COIL_KIT_GRAD for channel in info["chs"]):
        return 0.0
    measured = [point["r"] for result in info["hpi_results"][:1] for point in result["dig_points"]]
    digitized = [point["r"] for point in info["dig"] or () if point["kind"] == FIFF.FIFFV_POINT_HPI]
    if not measured or len(measured) != len(digitized) or info["dev_head_t"] is None:
        return 0.0
    gaps = transformed(info["dev_head_t"]["trans"], np.array(measured)) - digitized
    return float(np.linalg.norm(gaps, axis=1).max())


def are_made_up(fiducials: Floats | None) -> bool:
    """Whether these are what MNE invents for a file without any: three points on a sphere's equator."""
    return fiducials is not None and np.allclose(fiducials, fiducials[1, 1] * _EQUATOR, rtol=0, atol=1e-6)


def mend_unit(info: mne.Info, label: str) -> None:
    """Bring to metres what a converter left in another unit. Each kind of point may have its own."""
    points = points_of(info, label)
    fiducials = np.empty((0, 3)) if points.fiducials is None else points.fiducials
    cap, marks, shape = map(_length_of_unit, (points.points(), fiducials, points.head_shape))
    if cap == 1:
        return
    warn(f"{label} has positions that are not in metres. By their size, its unit is {1e3 * cap:g} mm.")
    mended = replace(
        points,
        electrodes={name: cap * position for name, position in points.electrodes.items()},
        fiducials=None if points.fiducials is None else marks * points.fiducials,
        head_shape=shape * points.head_shape,
    )
    set_points(info, mended)


def _length_of_unit(points: Floats) -> float:
    radii = np.linalg.norm(points, axis=1)
    if not len(radii) or np.median(radii) < _BEYOND_ANY_HEAD:
        return 1.0
    if np.allclose(radii, 1, atol=0.02):
        return USUAL_RADIUS
    return 0.01 if np.quantile(radii, 0.9) < _MOST_CENTIMETRES else 0.001


def mend_fiducials(info: mne.Info, label: str, *, from_eeglab: bool = False) -> None:
    """Bring EEG whose fiducials contradict the head frame into it.

    MNE scales and turns the electrodes of an EEGLAB file but not its fiducials, and leaves Curry's axes.
    """
    points = points_of(info, label)
    fiducials = points.fiducials
    if fiducials is None or are_made_up(fiducials) or not points.electrodes or _has_placed_helmet(info):
        return
    if not np.ptp(fiducials, axis=0).any():
        set_points(info, replace(points, fiducials=None))  # zeros stand for points that were not measured
        return
    radius, own = (np.median(np.linalg.norm(each, axis=1)) for each in (points.points(), fiducials))
    # Contacts may lie anywhere in the head, so only a cap tells its size.
    factor = 10.0 ** -round(np.log10(own / radius)) if channels(info, "eeg") else 1
    forward = fiducials[1] - (fiducials[0] + fiducials[2]) / 2
    if factor != 1 or from_eeglab:
        nose_first = from_eeglab or forward[0] > abs(forward[1])
        fiducials = factor * (transformed(NOSE_FIRST_TO_RAS, fiducials) if nose_first else fiducials)
        log.info(f"{label}: the fiducials were brought to the electrodes' unit and axes.")
    elif forward[1] > np.hypot(forward[0], forward[2]):
        return  # a transform that the user has made refers to these very coordinates
    else:
        log.info(f"{label}: the electrodes were brought to the head frame by their fiducials.")
    set_points(info, replace(points, fiducials=fiducials).in_head_frame())


def give_positions(info: mne.Info, label: str, given: Digitization) -> Digitization:
    """Set a recording's positions from another file. Return them under the channels' names."""
    own, has_meg = points_of(info, label), _has_placed_helmet(info)
    if info["ctf_head_t"] is not None and given.head_coils is not None:
        given = replace(given, fiducials=given.head_coils)  # CTF's head frame is that of its coils
    if has_meg or given.frames.own in (HEAD, UNKNOWN):
        given = given.in_head_frame()
    if has_meg and given.frames.own != HEAD:
        raise FileError(
            f"{given.label} has no fiducials, which would tie it to the MEG sensors of {label}. "
            "Add the rows LPA, Nasion and RPA."
        )
    if given.electrodes:
        names = [channel["ch_name"] for channel in channels(info, "eeg", *CONTACT_KINDS)]
        pairs = paired(names, label, given)
        pairs = _without_body_signals(info, pairs) if _are_counted(names) else pairs
        given = replace(
            given,
            electrodes={name: given.electrodes[theirs] for name, theirs in pairs.items()},
            sizes={name: given.sizes[theirs] for name, theirs in pairs.items() if theirs in given.sizes},
            references=tuple(
                n for n, theirs in pairs.items() if theirs in given.references or is_reference(n)
            ),
        )
        if given.label != label:
            log.info(f"{label}: the positions of {len(pairs)} electrodes are from {given.label}.")
    elif has_meg or own.electrodes:
        given = replace(own, head_shape=given.head_shape)
    else:
        raise no_electrodes(given.label)
    if has_meg:
        given = replace(
            given,
            fiducials=given.fiducials if own.fiducials is None else own.fiducials,
            head_shape=given.head_shape if len(given.head_shape) else own.head_shape,
        )
    set_points(info, given)
    return replace(given, origin="recording") if has_meg else given


def _without_body_signals(info: mne.Info, pairs: dict[str, str]) -> dict[str, str]:
    """Channels that are only numbered get their type from the names of their positions, such as EOG1."""
    fixed = {name for projector in info["projs"] for name in projector["data"]["col_names"]}
    kinds = {name: kind for name in pairs if name not in fixed and (kind := body_signal(pairs[name]))}
    if kinds:
        info.set_channel_types(kinds, on_unit_change="ignore", verbose="error")
        log.info(f"By the names of their positions, these are not EEG: {listed(list(kinds))}.")
    return {name: theirs for name, theirs in pairs.items() if name not in kinds}


def no_electrodes(label: str) -> FileError:
    return FileError(
        f"{label} has no named electrode. Give a file with the electrodes. A head shape alone serves as "
        "--positions for a MEG recording."
    )


def electrode_names(names: list[str], label: str) -> dict[str, str]:
    """Return each channel's electrode: "fp1" for "Fp1-Cz". Refuse channels without a common reference."""
    wanted = [name for name in names if not is_auxiliary(name)]
    derived = derivations(wanted)
    if 2 * len(derived) <= len(wanted):
        return {name: name for name in names}
    references = Counter(reference for _, reference in derived.values())
    common, count = references.most_common(1)[0]
    if count < _MOST_CHANNELS * len(derived):
        raise FileError(
            f"{label} has channels with different references ({listed(list(derived), 3)}), but the model "
            "needs one for all. Export the recording in a referential montage."
        )
    return {name: electrode for name, (electrode, reference) in derived.items() if reference == common}


def paired(names: list[str], label: str, given: Digitization) -> dict[str, str]:
    """Find the channels among the file's electrodes: by name, else by number, else by order."""
    theirs, wanted = list(given.electrodes), [name for name in names if not is_auxiliary(name)]

    def enough(pairs: Mapping[str, str]) -> bool:
        return 2 * len(pairs) > min(len(wanted), len(theirs))

    pairs = {name: theirs[index] for name, index in match_names(names, theirs).items()}
    if not enough(pairs):
        own_names = electrode_names(names, label)
        found = match_names(own_names.values(), theirs)
        pairs = {name: theirs[found[own]] for name, own in own_names.items() if own in found}
    if not enough(pairs):
        numbers = _by_number(theirs)
        pairs = {name: numbers[number] for number, name in _by_number(wanted).items() if number in numbers}
        how = "numbers"
        # BioSemi's software names the channels of its 10-20 caps after their connectors.
        connectors = [f"{'ab'[index // 32 % 2]}{index % 32 + 1}" for index in range(len(theirs))]
        by_connector = (
            given.label.lower().startswith("biosemi") and list(map(canonical, wanted)) == connectors
        )
        unnamed = not given.named or _are_counted(wanted)
        if by_connector or (not enough(pairs) and unnamed and len(wanted) == len(theirs)):
            pairs, how = dict(zip(wanted, theirs, strict=True)), "order"
        if not enough(pairs):
            raise FileError(
                f"The {len(theirs)} electrodes of {given.label} ({listed(theirs, 3)}) are not the "
                f"{len(wanted)} of {label} ({listed(wanted, 3) or 'it has none'}). "
                "Give positions with the recording's names."
            )
        warn(f"{label} and {given.label} name their electrodes differently, so they are paired by {how}.")
    # A net's vertex is VREF, Cz or the last number, depending on the program.
    spare = [name for name in theirs if name not in pairs.values()]
    vertex = f"e{len(pairs) + 1}"
    own, offered = (
        [
            name
            for name in left
            if is_reference(name) or name in given.references or canonical(name) in (vertex, "cz")
        ]
        for left in ([name for name in names if name not in pairs], spare)
    )
    if len(own) == len(offered) == 1 and "e1" in map(canonical, pairs):
        pairs[own[0]] = offered[0]
    return {name: pairs[name] for name in names if name in pairs}


def _has_placed_helmet(info: mne.Info) -> bool:
    """Whether MEG sensors fix the recording's frame."""
    return bool(channels(info, *MEG_KINDS)) and info["dev_head_t"] is not None


def _are_counted(names: list[str]) -> bool:
    """Whether the names only count the channels, in their order."""
    numbers = list(_by_number(names))
    return any(numbers == list(range(first, first + len(names))) for first in (0, 1))


def _by_number(names: list[str]) -> dict[int, str]:
    """Return the names that are only a number: 7, E7, EEG 007 or Ch7."""
    matches = {name: re.fullmatch(r"(e|eeg|el|ch|chan|channel)?-?(\d+)", canonical(name)) for name in names}
    return {int(match[2]): name for name, match in matches.items() if match}

"""What a BIDS folder adds to a recording: channel types, bad channels, events and electrodes."""

import re
from dataclasses import replace
from pathlib import Path

import mne

from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.reading import FileError, reading
from eegmeg_fenicsx.io.recordings.contents import Contents
from eegmeg_fenicsx.io.recordings.events import is_bookkeeping
from eegmeg_fenicsx.io.sensors.bids import find_electrodes
from eegmeg_fenicsx.io.sensors.info_points import CONTACT_KINDS, channels, give_positions
from eegmeg_fenicsx.io.sensors.position_files import read_positions

_LATEST_EVENT = 1.0  # seconds after the end, for a trigger that marks the end itself
_NAME = re.compile(
    r"(sub-[^_]+)_(?:.*_)?(eeg|ieeg|meg)(\.(fif|ds|con|sqd|vhdr|set|edf|bdf|cdt|mefd|pdf))?", re.I
)


def is_recording(path: Path) -> bool:
    """Whether the file is named and placed as BIDS prescribes."""
    path = _named_part(path)
    match = _NAME.fullmatch(path.name)
    return bool(match and path.parent.name == match[2] and match[1] in path.parts[-4:-2])


def with_sidecars(path: Path, contents: Contents, unit: str | None, *, electrodes: bool) -> Contents:
    """Add to data that our own reader opened. mne-bids would leave out KIT's markers and the frame."""
    import mne_bids

    if contents.averages:
        return contents
    named = _named_part(path)
    remedy = "Correct the files beside it, or copy the recording out of the BIDS folder."
    with reading(path, "a BIDS recording", remedy, folder=True):
        location = mne_bids.get_bids_path_from_fname(
            named if named.suffix else named.with_suffix(".pdf"), check=False
        )
        if contents.raw is None:
            described = mne_bids.read_epochs_bids(location)
        else:
            described = mne_bids.read_raw_bids(location)
            if table := location.find_matching_sidecar("events", ".tsv", on_error="ignore"):
                events = _events(table)
                _doubt_the_end(path, contents.raw.times[-1], events)
                _replace_events(contents.raw, described)
                contents = replace(contents, codes=_codes(events))
    kinds = dict(zip(described.ch_names, described.get_channel_types(), strict=True))
    for part in contents.parts():
        own = zip(part.ch_names, part.get_channel_types(), strict=True)
        part.set_channel_types(
            {n: kinds[n] for n, kind in own if kinds.get(n, kind) != kind}, on_unit_change="ignore"
        )
        part.info["bads"] = [name for name in described.info["bads"] if name in part.ch_names]
    log.info(f"{path}: channel types, {len(described.info['bads'])} bad channels and events are from BIDS.")
    info = contents.parts()[0].info
    table = find_electrodes(named) if electrodes and channels(info, "eeg", *CONTACT_KINDS) else None
    if table is None:
        return contents
    try:
        return replace(contents, points=give_positions(info, str(path), read_positions(table, unit)))
    except FileError as error:
        if not re.search("no electrode with a position|no row with three", str(error)):
            raise
    warn(f"{table} gives no positions, so it is not used.")
    return contents


def _named_part(path: Path) -> Path:
    """BTi's data file lies in a folder that has the BIDS name."""
    path = path.absolute()
    return path.parent if _NAME.fullmatch(path.parent.name) else path


def _replace_events(raw: mne.io.BaseRaw, described: mne.io.BaseRaw) -> None:
    """The file's own marks of joints and bad spans stay."""
    kept = raw.annotations[[is_bookkeeping(name) for name in raw.annotations.description]]
    events = mne.Annotations([], [], [])
    for marks, start in ((kept, raw.first_time), (described.annotations, described.first_time)):
        events.append(marks.onset - start, marks.duration, marks.description)
    raw.set_annotations(events)


def _events(table: Path) -> list[dict[str, str]]:
    rows = [line.split("\t") for line in table.read_text("utf-8-sig").splitlines()]
    return [dict(zip(rows[0], row, strict=False)) for row in rows[1:]]


def _doubt_the_end(path: Path, end: float, events: list[dict[str, str]]) -> None:
    """Some formats do not state their length, so that a file that is cut off reads as a short one."""
    onsets = [float(onset) for each in events if re.fullmatch(r"\d+\.?\d*", onset := each.get("onset", ""))]
    if late := sum(onset > end + _LATEST_EVENT for onset in onsets):
        message = (
            f"{path} ends after {end:.1f} s, before {late} of its {len(onsets)} events. "
            "Its data may be cut off: copy them again."
        )
        if min(onsets) > end:
            raise FileError(message)
        warn(message)


def _codes(events: list[dict[str, str]]) -> dict[str, int]:
    """Return the trial types' trigger values. Where a type has several, mne-bids names it "type/value"."""
    pairs = {(e.get("trial_type", "n/a"), e["value"]) for e in events if e.get("value", "").isdecimal()}
    codes = {f"{name}/{value}": int(value) for name, value in pairs}
    return codes | {name: int(value) for name, value in pairs}

"""A recording that is opened once, and the conditions that are taken from it. Nothing here communicates."""

import copy
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import mne
import numpy as np

from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.fif import read_header
from eegmeg_fenicsx.io.reading import FileError, concerning, reading, suffix
from eegmeg_fenicsx.io.recordings import bids, formats
from eegmeg_fenicsx.io.recordings.conditions import Condition, choose, code_in, offer, short_labels
from eegmeg_fenicsx.io.recordings.contents import Contents
from eegmeg_fenicsx.io.recordings.events import Events, cut_trials, epoch_around, find_events
from eegmeg_fenicsx.io.recordings.times import Span, samples
from eegmeg_fenicsx.io.recordings.trials import average_of, streamed
from eegmeg_fenicsx.io.sensors import info_points
from eegmeg_fenicsx.io.sensors.digitization import Digitization
from eegmeg_fenicsx.io.sensors.position_files import read_positions
from eegmeg_fenicsx.sensors.labels import body_signal, listed

type InMemory = mne.Evoked | Sequence[mne.Evoked] | mne.BaseEpochs | mne.io.BaseRaw
_LONGEST_DEFAULT = 5000  # samples of a continuous recording that are taken without a window


@dataclass(frozen=True, eq=False)
class Recording:
    """An open recording. Continuous data and trials stay on the disk, and are read in parts.

    Attributes:
        path: The file, or a word for data in memory.
        info: The channels.
        contents: The data.
        steps: Sentences on what has been done to them since the file was read.
    """

    path: str
    info: mne.Info
    contents: Contents = field(default_factory=Contents)
    steps: tuple[str, ...] = ()

    @property
    def kind(self) -> Literal["averages", "epochs", "continuous"]:
        if self.contents.averages:
            return "averages"
        return "continuous" if self.contents.epochs is None else "epochs"

    @property
    def raw(self) -> mne.io.BaseRaw | None:
        return self.contents.raw if self.kind == "continuous" else None

    @property
    def points(self) -> Digitization | None:
        """The positions and their frame, if they are not simply in MNE's head frame."""
        return self.contents.points

    @property
    def noise(self) -> mne.Evoked | None:
        """The file's own record of its averages' noise, if it has one."""
        return self.contents.noise

    @property
    def names(self) -> list[str]:
        """Of all conditions: the averages or the stored trials, then the events."""
        if self.contents.averages:
            return [str(each.comment or "") for each in self.contents.averages]
        return [*self._stored, *(each.name for each in self._events)]

    def has(self, condition: str) -> bool:
        try:
            return bool(choose(self.path, condition, self.names, self._codes))
        except FileError:
            return False

    def take(self, condition: str | None, spans: Sequence[Span | None] = ()) -> Condition:
        """Return one condition. `spans` are the window and the baseline in seconds, where they are known.

        Continuous data are cut around the events of that name. Without one, the spans are taken as they are.
        """
        return self.take_several([condition], spans)[0]

    def take_several(
        self, conditions: Sequence[str | None], spans: Sequence[Span | None] = ()
    ) -> list[Condition]:
        """As `take`. Conditions that are cut from continuous data all get the same times."""
        with self._reading():
            if self.kind == "continuous" and list(conditions) == [None]:
                return [self._stretch(spans)]
            if self.kind == "epochs" and list(conditions) == [None] and len(self._stored) == 1:
                conditions = self._stored  # markers within the trials are no reason to ask
            chosen = [choose(self.path, each, self.names, self._codes) for each in conditions]
            together = [index for indices in chosen for index in indices]
            known = [span for span in spans if span is not None]
            return [
                self._condition(str(asked), indices, together, known)
                for asked, indices in zip(conditions, chosen, strict=True)
            ]

    @property
    def _stored(self) -> list[str]:
        epochs = self.contents.epochs
        return [] if epochs is None else list(map(str, epochs.event_id))

    @cached_property
    def _events(self) -> list[Events]:
        with self._reading():
            return [] if self.contents.raw is None else find_events(self.contents.raw, self.contents.codes)

    @property
    def _codes(self) -> list[int | None] | None:
        if self.contents.averages:
            return None
        stored = [self.contents.codes.get(name, code_in(name)) for name in self._stored]
        return [*stored, *(each.code for each in self._events)]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        on_disk = Path(self.path).exists()
        block = reading(self.path, "a recording", folder=True) if on_disk else concerning(self.path)
        with block, mne.use_log_level("error"):
            yield

    def _condition(self, asked: str, indices: list[int], together: list[int], spans: list[Span]) -> Condition:
        labels = short_labels(self.names)
        name, label = (self.names[indices[0]], labels[indices[0]]) if len(indices) == 1 else (asked, asked)
        trials, notes = None, []
        if self.contents.averages:
            average = self.contents.averages[indices[0]].copy()
        else:
            trials, count = self._trials(name, indices, together, spans)
            average = average_of(trials)
            average.comment = name
            if count > len(trials):
                notes.append(f"; {count - len(trials)} more are cut off or marked as bad")
        if len(indices) > 1:
            notes.append(f"; it pools {listed([labels[index] for index in indices])}")
        log.info(
            f"Condition '{label}' of {self.path}: {average.nave} trial{'s' * int(average.nave != 1)}, from "
            f"{1e3 * average.times[0]:.0f} to {1e3 * average.times[-1]:.0f} ms{''.join(notes)}."
        )
        return Condition(name, label, average, trials, self.raw)

    def _trials(
        self, name: str, indices: list[int], together: list[int], spans: list[Span]
    ) -> tuple[mne.BaseEpochs, int]:
        """Return the usable trials, and how many there were."""
        epochs, raw, stored = self.contents.epochs, self.contents.raw, len(self._stored)
        if epochs is not None and indices[0] < stored:
            numbers = [list(epochs.event_id.values())[index] for index in indices if index < stored]
            count = int(np.isin(epochs.events[:, 2], numbers).sum())
            if not (rows := np.flatnonzero(np.isin(epochs.drop_bad().events[:, 2], numbers))).size:
                raise FileError(f"{self.path} has no trial of '{name}' left. Choose another --condition.")
            return streamed(epochs, rows), count
        assert raw is not None
        own, every = (
            np.unique(np.concatenate([self._events[i - stored].samples for i in among if i >= stored]))
            for among in (indices, together)
        )
        return cut_trials(raw, name, own, epoch_around(raw, every, spans), spans), len(own)

    def _stretch(self, spans: Sequence[Span | None]) -> Condition:
        raw = self.raw
        assert raw is not None
        first, last = 0, raw.n_times
        if spans and spans[0] is not None:
            options = ["--window", *["--baseline"] * len(spans)]
            ends = [
                samples(self.path, raw, s, option) for s, option in zip(spans, options, strict=False) if s
            ]
            first, last = min(end.start for end in ends), max(end.stop for end in ends)
        elif last > _LONGEST_DEFAULT + 1:
            events = f" Or average around its events. {offer(self.names, self._codes)}" if self.names else ""
            raise FileError(
                f"{self.path} is continuous and runs for {raw.times[-1]:.0f} s. "
                f"Choose a part with --window.{events}"
            )
        data = raw.get_data(start=first, stop=last)
        average = mne.EvokedArray(data, raw.info, tmin=first / raw.info["sfreq"], comment="continuous")
        log.info(f"{self.path} is taken as continuous data, with times from its start.")
        return Condition("continuous", "continuous", average, raw=raw, stimulus_locked=False)


def open_recording(
    source: PathLike | InMemory,
    *,
    positions: PathLike | None = None,
    markers: Sequence[PathLike] = (),
    unit: str | None = None,
    header_only: bool = False,
    as_noise: bool = False,
) -> Recording:
    """Open a file or MNE's object, which is left as it is.

    Args:
        source: The recording.
        positions: A file of electrodes or a montage's name, in place of the recording's own positions.
        markers: KIT's marker, point and head-shape files. By default they are sought beside the recording.
        unit: Of `positions`, where the file and its size do not tell.
        header_only: Only the sensors are wanted, so a FIF file need not hold data.
        as_noise: It only gives the noise, so its active shielding misplaces no source.
    """
    if not isinstance(source, str | os.PathLike):
        label, contents = "the recording", _in_memory(source)
        infos = [part.info for part in contents.parts()]
    else:
        with reading(source, "a recording", folder=True) as path, mne.use_log_level("error"):
            label = str(path)
            if header_only and suffix(path) == ".fif" and not markers and not bids.is_recording(path):
                contents, infos = Contents(), [read_header(path)]
            else:
                contents = formats.read(path, [Path(each) for each in markers])
                if bids.is_recording(path):
                    contents = bids.with_sidecars(path, contents, unit, electrodes=positions is None)
                infos = [part.info for part in contents.parts()]
    if positions is None:
        info_points.mend_unit(infos[0], label)
        info_points.mend_fiducials(infos[0], label)
    else:
        given = read_positions(positions, unit)
        contents = replace(contents, points=info_points.give_positions(infos[0], label, given))
    _retype_body_signals(infos[0], label)
    for other in infos[1:]:
        _copy_sensors(infos[0], other)
    if not (header_only or as_noise):
        warn_of_shielding(infos[0], label)
    return Recording(label, infos[0], contents)


def warn_of_shielding(info: mne.Info, label: str) -> None:
    if info.get("maxshield") and info_points.channels(info, *info_points.MEG_KINDS):
        warn(
            f"{label} was recorded with active shielding and is not Maxwell-filtered, so its MEG is "
            "distorted and sources may be misplaced. Filter it with mne.preprocessing.maxwell_filter."
        )


def _in_memory(source: InMemory) -> Contents:
    several = isinstance(source, list | tuple)
    parts: list[Any] = [copy.copy(part) for part in (source if several else [source])]
    kinds = mne.Evoked if several else mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw
    if not parts or not all(isinstance(part, kinds) for part in parts):
        raise TypeError("A recording is a path, or MNE's Raw, Epochs, Evoked or a list of Evoked.")
    for part in parts:
        part.info = part.info.copy()
    if isinstance(source, mne.BaseEpochs):
        return Contents(epochs=parts[0], codes=source.event_id)
    return Contents(raw=parts[0]) if isinstance(source, mne.io.BaseRaw) else Contents(parts)


def _retype_body_signals(info: mne.Info, label: str) -> None:
    unplaced = [ch["ch_name"] for ch in info_points.channels(info, "eeg") if not info_points.is_placed(ch)]
    # MNE keeps the type of a channel that a projector uses. Without a position it is left out anyway.
    fixed = {name for projector in info["projs"] for name in projector["data"]["col_names"]}
    if kinds := {name: kind for name in unplaced if name not in fixed and (kind := body_signal(name))}:
        info.set_channel_types(kinds, on_unit_change="ignore", verbose="error")
        log.info(f"{label}: by their names, these are not EEG: {listed(list(kinds))}.")


def _copy_sensors(source: mne.Info, target: mne.Info) -> None:
    by_name = {channel["ch_name"]: channel for channel in source["chs"]}
    for channel in info_points.channels(target, "eeg", *info_points.CONTACT_KINDS):
        if same := by_name.get(channel["ch_name"]):
            channel.update(
                {key: same[key] for key in ("coord_frame", "kind", "coil_type")}, loc=same["loc"].copy()
            )
    with target._unlock():
        target["dig"] = copy.deepcopy(source["dig"])

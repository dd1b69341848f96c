"""Who takes part, with which recordings, and in which group. Nothing here communicates."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from eegmeg_fenicsx.io.reading import FileError, reading, suffix
from eegmeg_fenicsx.io.recordings import bids
from eegmeg_fenicsx.io.table import MISSING
from eegmeg_fenicsx.io.text import UNDECODED, read_text
from eegmeg_fenicsx.sensors.labels import listed

_RECORDINGS = (".fif", ".vhdr", ".set", ".edf", ".bdf", ".ds", ".mff", ".con", ".sqd", ".cnt", ".cdt")
_OTHER_FIF = re.compile(r"[-_](cov|trans|fwd|inv|ica|src|bem|sol|proj|eve|fiducials|head)\.fif")
_NO_BRAIN = re.compile(r"sub-(emptyroom|average)_|task-noise_|acq-(calibration|crosstalk)|split-(?!0*1_)")
# What mne-bids-pipeline leaves, best first. Its other files are steps on the way.
_DERIVED = ("*_proc-clean_epo.fif", "*_proc-clean_split-*_epo.fif", "*_ave.fif", "*_epo.fif")
_ON_THE_WAY = re.compile(r"_proc-(ica|ssp)|-(ecg|eog)[_-]")  # also the averages of blinks and heartbeats
_ID = "participant_id"


@dataclass(frozen=True)
class Person:
    """`label` is BIDS's, without "sub-". `root` is the BIDS folder that may hold their anatomy."""

    label: str
    recordings: tuple[Path, ...]
    root: Path | None = None

    @property
    def name(self) -> str:
        return f"sub-{self.label}"


def find_people(
    inputs: Sequence[Path], labels: Sequence[str], task: str | None, session: str | None
) -> list[Person]:
    """Return the people by label, or only those of `labels`."""
    found = {path: root for given in inputs for path, root in _recordings(given)}
    for key, wanted in (("task", task), ("ses", session)):
        if wanted is not None:
            offered = sorted({entity(path, key) or "none" for path in found})
            found = {path: root for path, root in found.items() if entity(path, key) == wanted}
            if not found:
                raise ValueError(f"No recording has {key}-{wanted}. There are: {listed(offered)}.")
    if len(tasks := {entity(path, "task") or "" for path in found} - {""}) > 1:
        raise ValueError(
            f"The recordings are of several tasks. Give --task with one of: {listed(sorted(tasks))}."
        )
    runs: dict[str, list[Path]] = {}
    for path, label in _labelled(list(found)).items():
        runs.setdefault(label, []).append(path)
    chosen = {label.removeprefix("sub-") for label in labels} or set(runs)
    if unknown := sorted(chosen - set(runs)):
        raise ValueError(f"There is no recording of {listed(unknown)}. There are: {listed(sorted(runs))}.")
    return [Person(label, tuple(sorted(runs[label])), found[runs[label][0]]) for label in sorted(chosen)]


def entity(path: Path, key: str) -> str | None:
    """Return the value of a BIDS entity in a file's name."""
    match = re.search(rf"(?:^|_){key}-([A-Za-z0-9+]+)", path.name)
    return match[1] if match else None


def read_groups(table: Path, column: str | None) -> dict[str, str]:
    """Return each label's group, from `column` of a participants.tsv, or else from "group" if it has one."""
    with reading(table, "a table of participants"):
        header, *rows = _from_header(table)
        names = [_plain(name) for name in header]
        if column is None and "group" not in names:
            return {}
        for name in (_ID, wanted := _plain(column or "group")):
            if names.count(name) != 1:
                raise FileError(f"{table} has no single column '{name}'. It has: {listed(header)}.")
        groups: dict[str, str] = {}
        for row in rows:
            values = dict(zip(names, row, strict=False))
            label, group = values.get(_ID, "").removeprefix("sub-"), values.get(wanted, "")
            if any(row[len(names) :]):
                raise FileError(f"{table} has more cells than headings in the row of {row[0]}.")
            if group.lower() in (*MISSING, "nan"):
                continue
            if not label:
                raise FileError(f"{table} has a row of the group '{group}' without a {_ID}. Add it.")
            if label in groups:
                raise FileError(f"{table} lists sub-{label} twice. Keep one row.")
            if UNDECODED in group:
                raise FileError(f"{table} spells the group of sub-{label} in an unknown encoding. Use UTF-8.")
            groups[label] = group
    spellings: dict[str, str] = {}
    for group in groups.values():
        if (other := spellings.setdefault(group.casefold().rstrip("."), group)) != group:
            raise FileError(f"{table} has the groups '{other}' and '{group}'. Spell each group in one way.")
    return groups


def _from_header(table: Path) -> list[list[str]]:
    """Return the rows that hold anything, from the one that names the people's column or else the first."""
    lines = read_text(table).strip("\n").split("\n")
    start = next((row for row, line in enumerate(lines) if _ID in _plain(line)), 0)
    text, delimiter = "\n".join(lines[start:]), max("\t,;", key=lines[start].count)
    rows = ([cell.strip() for cell in row] for row in csv.reader(io.StringIO(text), delimiter=delimiter))
    return list(filter(any, rows)) or [[]]


def _plain(heading: str) -> str:
    return re.sub("[ -]", "_", heading.lower())


def _recordings(given: Path) -> Iterator[tuple[Path, Path | None]]:
    """Yield each recording of one input, with its BIDS folder."""
    given = given.absolute()
    if not given.exists():
        raise FileNotFoundError(f"{given} does not exist. Give a BIDS folder, or recordings.")
    if not given.is_dir() or suffix(given) in _RECORDINGS or bids.is_recording(given):
        person = next((each for each in given.parents[1:3] if each.name.startswith("sub-")), None)
        yield given, person and _raw_root(person.parent)
        return
    folders = [each for pattern in ("sub-*/", "sub-*/ses-*/") for each in given.glob(f"{pattern}[em]eg")]
    paths = [path for folder in sorted(folders) for path in _in_bids_folder(folder)]
    if not folders:
        inner = sorted(it for each in given.glob("sub-*/") if not suffix(each) for it in each.iterdir())
        every = (each for each in (*sorted(given.iterdir()), *inner) if not each.name.startswith("."))
        paths = [it for it in every if suffix(it) in _RECORDINGS and not _OTHER_FIF.search(it.name)]
    if not paths:
        raise FileError(
            f"{given} holds no recording of EEG or MEG. Give the folder that holds sub-*, or the recordings."
        )
    yield from ((path, _raw_root(given)) for path in paths)


def _in_bids_folder(folder: Path) -> list[Path]:
    raw = [each for each in folder.iterdir() if bids.is_recording(each)]
    derived = (folder.glob(f"sub-{pattern}") for pattern in _DERIVED)
    choices = (raw, *([it for it in each if not _ON_THE_WAY.search(it.name)] for each in derived))
    usable = (sorted(each for each in choice if not _NO_BRAIN.search(each.name)) for choice in choices)
    return next(filter(None, usable), [])


def _raw_root(root: Path) -> Path:
    return root.parent.parent if root.parent.name == "derivatives" else root


def _labelled(paths: list[Path]) -> dict[Path, str]:
    """Files belong to one person only if a sub-LABEL in their names or their folders' says so."""
    named = {path: entity(path, "sub") or entity(path.parent, "sub") for path in paths}
    stems = {path: re.sub(r"([-_](ave|epo|raw|eeg|meg))?\.\w+(\.gz)?$", "", path.name) for path in paths}
    counts, labels = Counter(stems.values()), {}
    for path, stem in stems.items():
        own = stem if counts[stem] == 1 else f"{path.parent.name}{stem}"
        labels[path] = named[path] or re.sub("[^A-Za-z0-9]", "", own)
    for path, label in labels.items():
        if not named[path] and (not label or list(labels.values()).count(label) > 1):
            raise ValueError(
                f"The name of {path} does not tell its person from the others. Start it with sub-LABEL_."
            )
    return labels

"""A recording's conditions: their short labels, and how a user chooses among them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import mne

from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.io.reading import FileError
from eegmeg_fenicsx.sensors.labels import listed

_LONGEST_LABEL = 60
_MOST_LISTED = 30
_WEIGHT = r"-?\d+\.\d+ × "


@dataclass(frozen=True, eq=False)
class Condition:
    """One condition over its whole epoch, with no baseline removed and no projector applied.

    Attributes:
        name: As in the file.
        label: A short name that no other condition of the file has.
        average: With its own times and trial count.
        trials: The single trials, if the file has them. They are not loaded; see `trials.batches`.
        raw: The continuous data that it was cut from.
        stimulus_locked: False for a plain stretch of continuous data, whose times count from its start.
    """

    name: str
    label: str
    average: mne.Evoked
    trials: mne.BaseEpochs | None = None
    raw: mne.io.BaseRaw | None = None
    stimulus_locked: bool = True


def short_labels(names: Sequence[str]) -> list[str]:
    labels = [_short(name) for name in names]
    counts = Counter(labels)
    return [label if counts[label] == 1 else f"{label} ({index})" for index, label in enumerate(labels)]


def code_in(name: str) -> int | None:
    """Return the code in an event's name, such as "12" or BrainVision's "Stimulus/S 12"."""
    match = re.fullmatch(r"(?:Stimulus/)?(?:[Ss] *)?(\d+)(?:\.0*)?", name.strip())
    return int(match[1]) if match else None


def choose(
    path: str, condition: str | None, names: Sequence[str], codes: Sequence[int | None] | None
) -> list[int]:
    """Return the positions of what `condition` stands for. Averages have no `codes`, and are never pooled.

    In this order, it is a name or a label, a number, a tag between slashes, or the start of a word.
    """
    if not names:
        raise FileError(f"{path} has no events, so it has no condition '{condition}'. Leave out --condition.")
    if condition is None:
        if len(names) == 1:
            return [0]
        raise FileError(f"{path} has {len(names)} conditions. {offer(names, codes)}")
    labels, wanted = short_labels(names), _folded(condition)
    exact = [index for index, name in enumerate(names) if name == condition]
    spelled = [
        index for index, both in enumerate(zip(names, labels, strict=True)) if wanted in map(_folded, both)
    ]
    for found in (exact, spelled):
        if len(found) == 1:
            return found
    if wanted.isdecimal() and codes is None:
        found = _by_position(path, int(wanted), labels)
    elif wanted.isdecimal() and codes is not None and int(wanted) in codes:
        found = [index for index, code in enumerate(codes) if code == int(wanted)]
    elif found := [index for index, label in enumerate(labels) if _has_tags(label, wanted)]:
        if codes is not None:
            return found
    elif wanted and not wanted.isdecimal():
        # "congruent" is no part of "incongruent", nor "target" of "non-target".
        part = re.compile(rf"(?<![^\W_])(?<!non[-_ ]){re.escape(wanted)}")
        for texts in (labels, names):
            found = found or [index for index, text in enumerate(texts) if part.search(_folded(text))]
    if len(found) != 1:
        raise FileError(f"{path} has no single condition '{condition}'. {offer(names, codes)}")
    return found


def offer(names: Sequence[str], codes: Sequence[int | None] | None) -> str:
    """Return a sentence that lists what can be chosen."""
    labels = short_labels(names)
    if codes is None and not any(map(str.isdecimal, labels)):
        entries = [f"{label!r} (or {index})" for index, label in enumerate(labels)]
    else:
        entries = [
            repr(label) if code is None or label == str(code) else f"{label!r} (or {code})"
            for label, code in zip(labels, codes or [None] * len(labels), strict=True)
        ]
    return f"Give --condition with one of: {listed(entries, _MOST_LISTED)}."


def _by_position(path: str, position: int, labels: list[str]) -> list[int]:
    if position >= len(labels) or any(map(str.isdecimal, labels)):
        return []
    numbered = [label for label in labels if re.search(rf"(?<![\d.(]){position}(?![\d.])", label)]
    if numbered and labels[position] not in numbered:
        warn(
            f"Averages are counted from 0, so --condition {position} is '{labels[position]}' of {path}. "
            f"For '{numbered[0]}', give that name."
        )
    return [position]


def _folded(text: str) -> str:
    return " ".join(text.casefold().split())


def _has_tags(label: str, wanted: str) -> bool:
    """As in MNE, "left" and "left/auditory" both select "auditory/left". A difference has no tags."""
    return " - " not in label and set(wanted.split("/")) <= set(_folded(label).split("/"))


def _short(name: str) -> str:
    """MNE names an average by its weighted sum: "0.50 × tone/1 + 0.50 × tone/2" becomes "tone"."""
    terms = rf"{_WEIGHT}[^()]*"
    label = re.sub(rf"\(({terms})\)|^({terms})$", lambda match: _shared(match[1] or match[2]), name.strip())
    label = " ".join(label.split()) or "unnamed"
    return label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 3].rstrip() + "..."


def _shared(weighted_sum: str) -> str:
    if re.search(r" - |-\d+\.\d+ × ", weighted_sum):
        return weighted_sum  # a contrast's signs matter
    terms = re.sub(_WEIGHT, "", weighted_sum).split(" + ")
    tags = [tag for tag in terms[0].split("/") if all(tag in term.split("/") for term in terms)]
    return "/".join(tags) or "+".join(terms)

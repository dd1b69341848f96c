"""From the numbers of a user's volume or mesh to SimNIBS's tags."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from eegmeg_fenicsx.core.arrays import Ints
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.head import tissues
from eegmeg_fenicsx.head.geometry import LabelVolume
from eegmeg_fenicsx.head.volumes import completeness, layering

EXAMPLE = "--labels 1=scalp,2=skull,3=csf,4=grey,5=white,6=air"
_PAIR = re.compile(r"(-?\d+)(?:\s*-\s*(\d{1,5}))?\s*[=:]\s*([^=]*[^\W\d][^=]*)")
_FREESURFER_WHITE = {2, 41}
_MOST_LISTED = 12

type Labels = str | Mapping[int, str]


def parse_labels(labels: Labels) -> dict[int, str]:
    """Return tissue names by number, from a mapping or from text such as "1=scalp,2-4=skull"."""
    if isinstance(labels, Mapping):
        pairs = [f"{number}={name}" for number, name in labels.items()]
    else:
        pairs = [pair.strip() for pair in re.split("[,;]", labels) if pair.strip()]
    names: dict[int, str] = {}
    for pair in pairs or [""]:
        if (found := _PAIR.fullmatch(pair)) is None:
            raise ValueError(f"'{pair}' in --labels is not a number and its tissue. Write as in {EXAMPLE}.")
        for number in range(int(found[1]), int(found[2] or found[1]) + 1):
            if number in names:
                raise ValueError(f"--labels gives the number {number} twice. Give each number one tissue.")
            names[number] = found[3].strip()
    return names


def as_tissues(volume: LabelVolume, given: Mapping[int, str] | None = None) -> LabelVolume:
    """Return a volume with SimNIBS's tags and 0 for air, whose anatomy has been checked.

    The numbers mean what `given` says, else the volume's own names, else SimNIBS's if the anatomy agrees.
    """
    # Two thirds of a FreeSurfer volume are air, which need not be looked at again and again.
    box = _filled_box(volume.labels)
    numbers, counts = _counted(volume.labels[box])
    millilitres = dict(zip(numbers.tolist(), 1e6 * volume.voxel_volume * counts, strict=True))
    names = {**volume.names, **(given or {})}
    unnamed = {number: size for number, size in millilitres.items() if number and number not in names}
    # Naming only a lesion or the air leaves the other numbers to SimNIBS.
    guessed = bool(unnamed) and not any(tissues.layer_tags(names, layer) for layer in tissues.LAYERS)
    if guessed:
        _require_simnibs_numbers(unnamed)
        usual = tissues.simnibs_numbering(millilitres)
        if cavities := {number: size for number, size in unnamed.items() if usual[number] == tissues.AIR}:
            log.info(f"The numbers {_listed(cavities)} are taken as air, as in SimNIBS 3.")
        names = usual | names
    names = {0: tissues.AIR, **names}
    require_names(millilitres, names)
    tags, tag_names = tissues.standard_tags({number: names[number] for number in millilitres})
    if not tag_names:
        raise ValueError("it holds nothing but air. Give a volume of tissues.")
    labels, affine = renumbered(volume.labels, tags), volume.affine.copy()
    affine[:, 3] = volume.affine @ [*(side.start for side in box), 1]
    tagged = LabelVolume(labels[box], affine, tag_names)
    contacts = layering.count_contacts(tagged)
    if not guessed:
        layering.require_order(tagged, contacts)
    elif doubt := layering.simnibs_doubt(tagged, contacts):
        raise ValueError(
            f"its numbers are not SimNIBS's: {doubt}. It has {_listed(millilitres)}. Say what each means, "
            f"as in {EXAMPLE}."
        )
    completeness.require_whole_head(tagged, contacts)
    reason = ", taken as SimNIBS's since the anatomy agrees" if guessed else ""
    log.info(f"Tissues and their tags{reason}: {tissues.listed(tag_names)}.")
    return LabelVolume(labels, volume.affine, tag_names)


def require_names(millilitres: Mapping[int, float], names: Mapping[int, str]) -> None:
    if unknown := {number: size for number, size in millilitres.items() if number not in names}:
        first = next(iter(unknown))
        raise ValueError(
            f"no tissue is given for the number{'s' * (len(unknown) > 1)} {_listed(unknown)}. "
            f"Name each in --labels, as in {first}=air or {first}=lesion."
        )


def renumbered(values: Ints, tags: Mapping[int, int]) -> Ints:
    result = np.zeros_like(values, np.min_scalar_type(max(tags.values())))
    for number, tag in tags.items():
        if tag:
            np.copyto(result, tag, where=values == number)
    return result


def _counted(labels: Ints) -> tuple[Ints, Ints]:
    """Return the numbers that occur, and how often. Their runs are much fewer to sort than the voxels."""
    flat = labels.ravel("K")
    starts = np.flatnonzero(np.r_[True, flat[1:] != flat[:-1]])
    numbers, runs = np.unique(flat[starts], return_inverse=True)
    return numbers, np.bincount(runs, np.diff(starts, append=len(flat))).astype(np.int64)


def _filled_box(labels: Ints) -> tuple[slice, ...]:
    """Return the box around the voxels that are not 0, with a rim of one voxel where the volume has room."""
    used = [np.flatnonzero(labels.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    return tuple(slice(max(each[0] - 1, 0), each[-1] + 2) for each in used)


def _require_simnibs_numbers(millilitres: Mapping[int, float]) -> None:
    numbers = set(millilitres)
    if numbers >= _FREESURFER_WHITE and len(numbers) > len(tissues.SIMNIBS_NAMES):
        raise ValueError(
            "it has FreeSurfer's numbers, as aseg.mgz has, and so no skull or scalp. Give the subject's "
            "folder as the head, or name every number with --labels."
        )
    if strangers := numbers - tissues.SIMNIBS_NAMES.keys():
        listed = _listed({number: millilitres[number] for number in sorted(strangers)})
        raise ValueError(
            f"it has numbers that SimNIBS has not: {listed}. If the others are SimNIBS's, name these, as in "
            f"--labels {min(strangers)}=lesion. Else name all, as in {EXAMPLE}."
        )


def _listed(millilitres: Mapping[int, float]) -> str:
    return _few(
        f"{number} ({size:,.{1 if size < 10 else 0}f} mL)" for number, size in millilitres.items() if number
    )


def _few(items: Iterable[str]) -> str:
    every = list(items)
    more = len(every) - _MOST_LISTED
    return ", ".join(every[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")

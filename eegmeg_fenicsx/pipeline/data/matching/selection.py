"""Choose the channels that can be used, and say why others are left out."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

import mne
import numpy as np
from mne.io.constants import FIFF

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.sensors.info_points import CONTACT_KINDS, MEG_KINDS, other_kinds
from eegmeg_fenicsx.pipeline.data.noise.scatter import Scatter
from eegmeg_fenicsx.sensors.labels import is_reference, listed, match_names

MARK_BAD = 'with --bad or in info["bads"]'
_KINDS = {"meg": MEG_KINDS, "eeg": ("eeg", *CONTACT_KINDS), None: (*MEG_KINDS, "eeg", *CONTACT_KINDS)}
_SAME = 1e-12  # the power of two channels' difference, relative to their own
_LONG_ENOUGH = 10  # samples, to tell a dead channel by its data alone


def kinds_of(info: mne.Info, names: Sequence[str]) -> list[str]:
    kinds = dict(zip(info["ch_names"], info.get_channel_types(), strict=True))
    return [kinds[name] for name in names]


def spelled_as_recorded(asked: Iterable[str], info: mne.Info) -> list[str]:
    found = match_names(asked := list(dict.fromkeys(asked)), info["ch_names"])
    if unknown := [name for name in asked if name not in found]:
        similar = get_close_matches(unknown[0], info["ch_names"], 3, 0.3) or info["ch_names"][:3]
        raise ValueError(
            f"the recording has no channel '{unknown[0]}'. Give --bad a name such as {', '.join(similar)}."
        )
    return [info["ch_names"][index] for index in found.values()]


def good_channels(info: mne.Info, bads: set[str], in_lead: Sequence[str], only: str | None) -> list[str]:
    """Return the good channels that the lead field has too. `only` is "eeg", "meg" or None."""
    if only not in _KINDS:
        raise ValueError(f'only must be "eeg", "meg" or None, not {only!r}.')
    names = [
        name
        for name, kind in zip(info["ch_names"], info.get_channel_types(), strict=True)
        if kind in _KINDS[only] and name not in bads
    ]
    wanted = only.upper() if only else "MEG or EEG"
    if not set(info.get_channel_types()) & set(_KINDS[only]):
        raise ValueError(f"the recording has no {wanted} channel. {other_kinds(info)}")
    if not names:
        raise ValueError(f"the recording has no good {wanted} channel. Mark fewer channels as bad.")
    bipolar = {ch["ch_name"] for ch in info["chs"] if ch["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR}
    names = without(names, bipolar, "are bipolar", "Use a common reference.")
    return without(
        names,
        set(names) - set(match_names(info["ch_names"], in_lead)),
        "are not in the lead field",
        f"The lead field has {listed(in_lead, 3)}; make it for this recording's sensors.",
    )


def without(names: list[str], faulty: Iterable[str], fault: str, remedy: str) -> list[str]:
    """Leave out faulty channels with a warning. The remedy is for when none would be left."""
    faulty = set(faulty)
    dropped = [name for name in names if name in faulty]
    if len(dropped) == len(names):
        raise ValueError(f"all the recording's good channels ({listed(names, 3)}) {fault}. {remedy}")
    if dropped:
        warn(f"Left out {len(dropped)} channels that {fault}: {listed(dropped)}.")
    return [name for name in names if name not in faulty]


def without_flat(names: list[str], info: mne.Info, data: Floats, variances: Floats) -> list[str]:
    """Drop dead channels. The reference electrode is flat too, but its zeros are a measurement."""
    constant = (data == data[:, :1]).all(axis=1)
    stuck = constant & (data.shape[1] >= _LONG_ENOUGH) & (constant.mean() < 0.5)
    dead = stuck | (constant & (variances == 0) & ((data.shape[1] > 1) | (data[:, 0] == 0)))
    flat = [name for name, is_dead in zip(names, dead, strict=True) if is_dead]
    electrodes = [name for name, kind in zip(flat, kinds_of(info, flat), strict=True) if kind == "eeg"]
    if len(electrodes) == 1 and (info["custom_ref_applied"] or is_reference(electrodes[0])):
        log.info(f"{electrodes[0]} is flat, and is taken to be the reference.")
        flat.remove(electrodes[0])
    return without(names, flat, "are flat", "Give a recording with a signal.")


def without_copies(seen: Scatter) -> list[str]:
    """Drop channels that have the very same values. Nothing tells which of them measured those."""
    variances = np.diag(seen.matrix)
    sums = variances[:, None] + variances
    copied = (sums - 2 * seen.matrix < _SAME * sums).sum(axis=1) > 1
    if not copied.any() or not seen.has_several_patterns:
        return seen.names
    copies = np.array(seen.names)[copied].tolist()
    return without(seen.names, copies, "are copies of one another", "Export the recording again.")


def require_finite(what: str, names: list[str], values: Floats) -> None:
    if not (finite := np.isfinite(values).reshape(len(names), -1).all(axis=1)).all():
        raise ValueError(f"{what} is NaN or infinite in {names[finite.argmin()]}. Leave it out {MARK_BAD}.")

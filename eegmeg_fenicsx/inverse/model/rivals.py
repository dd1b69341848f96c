"""What else can explain the data: single channels, the eyes, the heart and muscles."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats

BRAIN, CHANNEL, EYES, HEART, MUSCLE, UNKNOWN = range(6)
KIND_NAMES = ("brain", "channel", "eyes", "heart", "muscle", "unknown")


@dataclass(frozen=True, eq=False)
class Rival:
    """An artefact that may be in the data.

    Attributes:
        kind: Its number in `KIND_NAMES`.
        patterns: (up to 3, sensors), of which it shows a mixture. Their common scale does not matter.
        strays: (up to 9, sensors) on that scale, the ways in which its pattern may differ from those.
        channel: The channel that it is, or that it lies under.
    """

    kind: int
    patterns: Floats
    strays: Floats
    channel: str | None = None


@dataclass(frozen=True, eq=False)
class Circumstances:
    """What a recording says beyond the arguments of `sample`.

    Attributes:
        rivals: The artefacts whose fields follow from the sensors' places.
        monitors: For a kind of artefact, the window of the channels that record it, (channels, times).
        noise_dof: The independent samples behind the noise covariance.
        rate: Of the samples, in Hz, if they follow each other in time.
    """

    rivals: tuple[Rival, ...] = ()
    monitors: Mapping[int, Floats] = field(default_factory=dict)
    noise_dof: float = np.inf
    rate: float | None = None


def unknown_pattern(sensors: int) -> Rival:
    """A pattern of the noise that the covariance has missed. It is all error, and is never reported."""
    return Rival(UNKNOWN, np.zeros((1, sensors)), np.zeros((0, sensors)))


def single_channels(names: tuple[str, ...] | None, sensors: int) -> list[Rival]:
    none = np.zeros((0, sensors))
    return [
        Rival(CHANNEL, row[None], none, f"channel {number}" if names is None else names[number])
        for number, row in enumerate(np.eye(sensors))
    ]

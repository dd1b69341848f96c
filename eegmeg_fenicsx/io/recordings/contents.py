"""What a format's reader returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import mne

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.io.sensors.digitization import Digitization


@dataclass(frozen=True, eq=False)
class Removed:
    """What a file's ICA took out: `patterns` is (components, channels), on the channels `ch_names`."""

    ch_names: list[str]
    patterns: Floats


@dataclass(frozen=True, eq=False)
class Contents:
    """A file's data. Trials that were stored with markers are both `epochs` and `raw`.

    Attributes:
        averages: With their own times, names and trial counts.
        epochs: Single trials.
        raw: Continuous data.
        codes: The events' codes by name, where the file has them. Others are read from the names.
        points: The positions, if they are not simply in MNE's head frame.
        noise: The averages' trials summed with alternating signs, so that the response cancels. Its times
            start at zero, since all of it is noise.
        ica: The components that the file says were removed.
    """

    averages: Sequence[mne.Evoked] = ()
    epochs: mne.BaseEpochs | None = None
    raw: mne.io.BaseRaw | None = None
    codes: Mapping[str, int] = field(default_factory=dict)
    points: Digitization | None = None
    noise: mne.Evoked | None = None
    ica: Removed | None = None

    def parts(self) -> list[mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw]:
        return [part for part in (*self.averages, self.epochs, self.raw) if part is not None]

"""What `prepare` returns: the arguments of `ias` and `sample`, and what a report says about them."""

import re
from dataclasses import dataclass, field, replace
from typing import Self

import mne
import numpy as np
from scipy.linalg import orth

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.parallel import summed
from eegmeg_fenicsx.inverse.noise.whitening import whitener
from eegmeg_fenicsx.io.recordings.times import Span, samples
from eegmeg_fenicsx.io.recordings.trials import batches
from eegmeg_fenicsx.lead_field import LeadField
from eegmeg_fenicsx.pipeline.data.signals.band import Band
from eegmeg_fenicsx.pipeline.data.signals.power import leading_columns
from eegmeg_fenicsx.pipeline.data.signals.response import RECORDING, ends


@dataclass(frozen=True, eq=False)
class Prepared:
    """A lead field, data and noise on the same channels, all cleaned alike.

    Attributes:
        lead: In the recording's head frame.
        data: The window, (channels, times). For a band, a few columns that stand for its power.
        noise: The covariance of one column of `data`.
        noise_dof: The independent samples behind it.
        window: The span of `data` in seconds.
        whole: The whole epoch on these channels. For a band, its strongest stretch, filtered.
        baseline: The span that holds only noise, if there is one.
        baseline_samples: (stretches, channels, times) of noise alone, on the scale of `data`.
        has_offset_removed: Whether the data have lost the baseline's mean here.
        noise_origin: A sentence that says where the noise came from.
        projector: The cleaning, (channels, channels).
        sensor_positions: In the head frame, and NaN where unknown.
        bads: The channels that are marked as bad.
        data_rank: The directions that the data can have. Fewer than the noise's, if few components were kept.
        band: In Hz, if the data are a band's.
        counts: The trials of the mean that the data are, or of each of the two means that they are the
            difference of. Empty for continuous data.
        steps: Sentences on the filter and the rejection that the data have been through here.
        band_power: A band's covariance in the window, and that of its noise. None for a difference.
        power_ratios: For a band's difference, the first condition's power over the second's in each column.
        epoch_monitors: The EOG as "eyes" and the ECG as "heart", where the recording has them, as
            (channels, times of the epoch). They are averaged and corrected as the data are. Empty for a band.
    """

    lead: LeadField
    data: Floats
    noise: Floats
    noise_dof: float
    window: Span
    whole: mne.Evoked
    baseline: Span | None
    baseline_samples: Floats | None
    has_offset_removed: bool
    noise_origin: str
    projector: Floats
    sensor_positions: Floats
    bads: list[str]
    data_rank: int
    band: Band | None = None
    counts: tuple[int, ...] = ()
    steps: tuple[str, ...] = ()
    band_power: tuple[Floats, Floats] | None = None
    power_ratios: tuple[float, ...] = ()
    epoch_monitors: dict[str, Floats] = field(default_factory=dict)

    @property
    def monitors(self) -> dict[str, Floats]:
        """`epoch_monitors` at the samples of `data`."""
        return {organ: each[:, self._samples(self.window)] for organ, each in self.epoch_monitors.items()}

    @property
    def description(self) -> str:
        """What the data are, such as "the mean of 40 trials". Empty for one trial or continuous data."""
        what = "mean" if self.band is None else "mean power"
        if len(self.counts) == 2:
            return f"the difference between the {what}s of {self.counts[0]:,} and {self.counts[1]:,} trials"
        if sum(self.counts) <= 1:
            return ""
        if re.search(r" - | minus ", self.whole.comment or ""):  # a stored difference counts only its noise
            return f"a combination of trials with the noise of a mean of {self.counts[0]:,}"
        return f"the {what} of {self.counts[0]:,} trials"

    @property
    def epoch(self) -> Floats:
        return self.whole.data

    @property
    def epoch_times(self) -> Floats:
        return self.whole.times

    @property
    def trials(self) -> int:
        """The number of trials whose mean has the data's noise. `counts` says how many there were."""
        return max(round(self.whole.nave), 1)

    @property
    def times(self) -> Floats:
        """Of the columns of `data`. A band's columns have none, and count up from the window's start."""
        if self.band is None:
            return self.whole.times[self._samples(self.window)]
        return self.window[0] + np.arange(self.data.shape[1]) / self.whole.info["sfreq"]

    @property
    def evoked(self) -> mne.Evoked:
        """`data` with its times, name and trial count."""
        return as_evoked(self.data, self.whole.info, self.times[0], self.whole.comment, self.whole.nave)

    def within(self, window: Span) -> Self:
        """Return the same for another window of the epoch. Local."""
        if self.band is not None:
            raise ValueError("a band has no peak in time to look for. Give its window.")
        chosen = self._samples(window)
        return replace(self, data=self.epoch[:, chosen], window=ends(self.whole.times[chosen]))

    def single_trials(self, epochs: mne.BaseEpochs) -> Floats:
        """Return (trials, channels, times) in the window, treated as their average was. Local."""
        windows = []
        for values in batches(epochs, self.whole.ch_names):
            chosen = values[:, :, self._samples(self.window)]
            if self.has_offset_removed and self.baseline is not None:
                chosen = chosen - values[:, :, self._samples(self.baseline)].mean(axis=2, keepdims=True)
            windows.append(self.projector @ chosen)
        return np.concatenate(windows)

    def rising_patterns(self, power: Floats, dof: float) -> tuple[Floats, Floats]:
        """Return the columns that stand for a covariance on the scale of `noise`, and their noise. Local."""
        white = self.whitener()
        columns, variance = leading_columns(white @ power @ white.T, dof, self.noise_dof, self.data_rank)
        return self.noise @ white.T @ columns, variance * self.noise

    def power_ratio_at(self, position: Floats) -> float | None:
        """Return `power_ratios` for the column that a dipole near the position explains best. Collective."""
        if not self.power_ratios:
            return None
        lead, white = self.lead, self.whitener()
        nearest = np.linalg.norm(lead.positions - position, axis=1).argmin()
        is_here = np.arange(len(lead.positions))[lead.owned] == nearest
        fields = lead.local.reshape(len(lead.local), len(is_here), lead.components)[:, is_here].sum(axis=1)
        span, columns = orth(white @ summed(lead.comm, fields), 1e-3), white @ self.data
        return self.power_ratios[
            np.argmax(np.linalg.norm(span.T @ columns, axis=0) / np.linalg.norm(columns, axis=0))
        ]

    def whitener(self) -> Floats:
        return whitener(self.noise, len(self.noise), self.whole.get_channel_types())

    def _samples(self, span: Span) -> slice:
        return samples(RECORDING, self.whole, span, "--window")


def as_evoked(data: Floats, info: mne.Info, start: float, comment: str, trials: float) -> mne.Evoked:
    evoked = mne.EvokedArray(np.zeros((len(data), data.shape[1])), info, start, comment, verbose="error")
    evoked.data, evoked.nave = data, trials  # the constructor would apply projectors, and round the count
    return evoked.shift_time(start, relative=False)

"""What is to be prepared, and all that can be measured of it without a lead field. Not collective."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np

from eegmeg_fenicsx.io.recordings.times import Span
from eegmeg_fenicsx.pipeline.data.matching import selection
from eegmeg_fenicsx.pipeline.data.noise.scatter import Scatter
from eegmeg_fenicsx.pipeline.data.noise.sources import MeasuredNoise, NoiseSource, bads_of, measure_noise
from eegmeg_fenicsx.pipeline.data.signals.band import Band, Rhythm, take_band
from eegmeg_fenicsx.pipeline.data.signals.response import RECORDING, Response, take_response


@dataclass(frozen=True, eq=False)
class Given:
    """A recording's data, and the user's choices about them.

    Attributes:
        average: The whole epoch. A band in `trials` or `raw` needs none.
        trials: Its single trials, or those of each of the two conditions that it is the difference of.
        raw: The continuous data that it was cut from.
        stimulus_locked: False for a plain stretch of continuous data.
        window: In seconds. By default it starts at the stimulus.
        baseline: In seconds. By default it is the file's own, or the time before the stimulus.
        noise: The covariance of single trials, or a recording of noise. By default, the baseline.
        bads: Further bad channels.
        ica: The `mne.preprocessing.ICA` that cleaned the data, or is to; or what the file says it removed.
        band: Localize the power between these frequencies in Hz, and not a time course.
        only: "eeg" or "meg", to use no other channels.
        remove_offset: Whether to subtract the default baseline too, as a given one is.
        steps: Sentences on the filter and the rejection that the data have been through here.
    """

    average: mne.Evoked | None
    trials: mne.BaseEpochs | Sequence[mne.BaseEpochs] | None = None
    raw: mne.io.BaseRaw | None = None
    stimulus_locked: bool = True
    window: Span | None = None
    baseline: Span | None = None
    noise: NoiseSource | None = None
    bads: Iterable[str] = ()
    ica: Any = None
    band: Band | None = None
    only: str | None = None
    remove_offset: bool = True
    steps: tuple[str, ...] = ()

    @property
    def groups(self) -> list[mne.BaseEpochs]:
        return [self.trials] if isinstance(self.trials, mne.BaseEpochs) else list(self.trials or ())

    @property
    def info(self) -> mne.Info:
        return (self._parts[0] if self.average is None else self.average).info

    @cached_property
    def all_bads(self) -> set[str]:
        asked = selection.spelled_as_recorded(self.bads, self.info)
        return {*self.info["bads"], *asked, *bads_of(self.noise, self.info)}

    @property
    def _parts(self) -> list[Any]:
        return self.groups or [self.raw if self.band is not None and self.raw is not None else self.average]

    def good_channels(self, modelled: Sequence[str]) -> list[str]:
        return selection.good_channels(self.info, self.all_bads, modelled, self.only)

    def measure(self, brain: Scatter) -> tuple[Response, MeasuredNoise, Rhythm | None]:
        """Return the data and their noise where both are known. `brain` is the lead field's MMᵀ."""
        names, spans, rhythm = brain.names, (self.window, self.baseline), None
        if self.band is None:
            options = {"stimulus_locked": self.stimulus_locked, "remove_offset": self.remove_offset}
            response = take_response(names, self.average, self.groups, self.raw, spans, **options)
            noise = measure_noise(self.noise, response, self.info, brain)
        else:
            rhythm = take_band(names, self._parts, self.band, spans, self.noise)
            response, noise = rhythm.response, rhythm.noise
        lacking = set(names) - set(noise.scatter.names)
        names = selection.without(
            names, lacking, "are not in the covariance", "Give this recording's covariance."
        )
        response = response.pick(names)
        selection.require_finite(RECORDING, names, response.epoch[:, response.window])
        return response, noise, rhythm

    def rehearse(self, modelled: Sequence[str]) -> None:
        """Measure without a lead field, so that a fault need not wait for one."""
        names = self.good_channels(modelled)
        self.measure(Scatter(names, np.eye(len(names))))

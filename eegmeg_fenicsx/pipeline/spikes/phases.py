"""The onset and the peak of an averaged spike. By its peak, a spike may have spread from where it began."""

import numpy as np

from eegmeg_fenicsx.inverse.noise.whitening import whitener
from eegmeg_fenicsx.io.recordings.times import Span
from eegmeg_fenicsx.pipeline.data.prepared import Prepared

_START, _HALF_WAY, _CREST = 0.15, 0.5, 0.8  # of the peak's amplitude
_LONGEST_RISE = 0.1  # seconds
_PATTERNS = 3  # the window's strongest, which hold the spike and little of the noise


def onset_and_peak(prepared: Prepared) -> dict[str, Span]:
    """Return the rising flank up to half the peak's amplitude, and the crest. Local."""
    times = prepared.epoch_times
    white = whitener(prepared.noise, len(prepared.noise), prepared.whole.get_channel_types())
    patterns = np.linalg.svd(white @ prepared.data, full_matrices=False)[0][:, :_PATTERNS]
    amplitude = np.linalg.norm(patterns.T @ white @ prepared.epoch, axis=0)
    inside = (times >= prepared.window[0]) & (times <= prepared.window[1])
    peak = int(np.argmax(inside * amplitude))
    earliest = int(np.searchsorted(times, times[peak] - _LONGEST_RISE))

    def last_below(share: float, before: int) -> int:
        """Where the amplitude never falls so low, as in a run of spikes, its trough stands in."""
        rise = amplitude[earliest : before + 1]
        return earliest + int(np.flatnonzero(rise <= max(share * amplitude[peak], rise.min()))[-1])

    half_way = last_below(_HALF_WAY, peak)
    start = min(last_below(_START, half_way) + 1, half_way)
    weak = np.r_[-1, np.flatnonzero(inside * amplitude < _CREST * amplitude[peak]), len(times)]
    first, last = weak[weak < peak].max() + 1, weak[weak > peak].min() - 1
    return {
        "onset": (float(times[start]), float(times[half_way])),
        "peak": (float(times[first]), float(times[last])),
    }

"""The operator of each kind of map, for a lead field and its noise. All functions are collective."""

from collections.abc import Callable

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.parallel import even_split, on_root
from eegmeg_fenicsx.inverse.gain import WhitenedGain
from eegmeg_fenicsx.inverse.maps.hierarchy import hierarchical_filters
from eegmeg_fenicsx.inverse.maps.operator import Operator
from eegmeg_fenicsx.inverse.noise.whitening import whitener
from eegmeg_fenicsx.inverse.problem import times_transpose
from eegmeg_fenicsx.lead_field import LeadField
from eegmeg_fenicsx.pipeline.maps.mne_filters import beamformer_filters, minimum_norm_filters


def map_operator(lead: LeadField, noise: Floats, power: Floats, method: str) -> Operator:
    """Return filters for which `noise` gives about 1. Two methods adapt to the data's covariance `power`."""
    white, gain = _whitened(lead, noise)
    power = white @ power @ white.T
    if method == "hierarchical":
        filters = hierarchical_filters(gain, power)
    elif method == "LCMV":
        # An average has too few samples for a covariance. Without the noise's, LCMV cancels all of them.
        loaded = power + np.eye(len(power))
        filters = _by_mne(gain, lambda all_: beamformer_filters(all_, loaded))
    else:
        filters = _by_mne(gain, lambda all_: minimum_norm_filters(all_, method))
    if method == "eLORETA":  # one factor for all locations, since a factor for each would move its peak
        filters = filters / np.sqrt(lead.comm.allreduce(np.sum(filters**2)) / gain.count)
    return Operator(times_transpose(filters, white.T), lead.comm)


def current_operator(lead: LeadField, noise: Floats) -> Operator:
    """Return eLORETA's filters in A·m. They depend on no data, and not on the scale of `noise`."""
    white, gain = _whitened(lead, noise)
    filters = _by_mne(gain, lambda all_: minimum_norm_filters(all_, "eLORETA"))
    return Operator(times_transpose(filters, white.T), lead.comm)


def _whitened(lead: LeadField, noise: Floats) -> tuple[Floats, WhitenedGain]:
    white = whitener(noise, len(noise), lead.kinds)
    blocks = times_transpose(lead.local.T, white).reshape(-1, lead.components, len(white))
    return white, WhitenedGain(blocks, lead.owned.start, len(lead.positions), lead.comm)


def _by_mne(gain: WhitenedGain, filters_of: Callable[[Floats], Floats]) -> Floats:
    """Let rank 0 work on the whole lead field, and return this rank's filters."""
    if gain.components == 2:
        raise ValueError("MNE's maps need one or three components at each location. Use --map hierarchical.")
    parts = gain.comm.gather(gain.blocks)

    def work() -> list[Floats]:
        whole = np.concatenate(parts)
        seen, filters = whole.any(axis=(1, 2)), np.zeros_like(whole)
        filters[seen] = filters_of(whole[seen])
        return np.split(filters, even_split(gain.count, gain.comm.size)[1:-1])

    return gain.comm.scatter(on_root(gain.comm, work))

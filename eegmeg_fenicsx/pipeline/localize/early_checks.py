"""Faults that need no lead field to be seen, and so should not wait for one. Nothing here communicates."""

from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np

from eegmeg_fenicsx.anatomy.atlases import Atlas
from eegmeg_fenicsx.core.cautions import muted
from eegmeg_fenicsx.pipeline.data.matching import selection
from eegmeg_fenicsx.pipeline.data.noise.scatter import Scatter
from eegmeg_fenicsx.pipeline.data.noise.sources import bads_of, measure_noise
from eegmeg_fenicsx.pipeline.data.signals.band import take_band
from eegmeg_fenicsx.pipeline.data.signals.response import RECORDING, take_response
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions
from eegmeg_fenicsx.pipeline.localize.atlas_choice import seen_from
from eegmeg_fenicsx.pipeline.localize.contrasts import Contrast


def require_usable_data(contrast: Contrast, modelled: Sequence[str], choices: Mapping[str, Any]) -> None:
    """Take the first steps of `prepare`, with its `choices`, on the `modelled` channels."""
    trials = contrast.trials
    groups = [trials] if isinstance(trials, mne.BaseEpochs) else list(trials or ())
    noise, spans = choices["noise"], (contrast.window, contrast.baseline)
    whole: Any = (
        contrast.raw if choices["band"] is not None and contrast.raw is not None else contrast.average
    )
    info = (whole if contrast.average is None else contrast.average).info
    with muted():
        bads = {*info["bads"], *selection.spelled_as_recorded(choices["bads"], info), *bads_of(noise, info)}
        names = selection.good_channels(info, bads, modelled, choices["only"])
        if choices["band"] is not None:
            take_band(names, groups or [whole], choices["band"], spans, noise)
            return
        options = {"stimulus_locked": contrast.stimulus_locked, "remove_offset": True}
        response = take_response(names, contrast.average, groups, contrast.raw, spans, **options)
        covered = measure_noise(noise, response, info, Scatter(names, np.eye(len(names)))).scatter.names
        names = selection.without(
            names, set(names) - set(covered), "are not in the covariance", "Give this recording's covariance."
        )
        selection.require_finite(RECORDING, names, response.pick(names).epoch[:, response.window])


def require_reachable_atlas(atlas: Atlas, head: Sequence[str], options: ForwardOptions) -> None:
    from eegmeg_fenicsx.pipeline.heads.opening import open_head  # a stored lead field needs no head

    with muted():
        seen_from(atlas, open_head(head, options.unit, options.labels, options.mri).frames)

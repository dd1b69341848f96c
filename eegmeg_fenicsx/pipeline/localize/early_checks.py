"""Faults that need no lead field to be seen, and so should not wait for one. Nothing here communicates."""

from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np

from eegmeg_fenicsx.anatomy.atlases import Atlas
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.core.cautions import muted
from eegmeg_fenicsx.core.memory import require_memory
from eegmeg_fenicsx.io.recordings.times import OpenSpan
from eegmeg_fenicsx.pipeline.data.given import Given
from eegmeg_fenicsx.pipeline.forward.options import AUTO, DEFAULT_GRID, ForwardOptions
from eegmeg_fenicsx.pipeline.localize.atlas_choice import seen_from
from eegmeg_fenicsx.pipeline.localize.contrasts import Contrast

_SMALL_BRAIN = 5e-4  # m³
_FEW_LOCATIONS = 1000
_DATA_COPIES, _CURRENT_COPIES = 8, 2
_BYTES_PER_DRAW = 8000  # of four chains, for one time sample


def require_room_for_window(
    raw: mne.io.BaseRaw | None, window: OpenSpan | None, lead_field: Any, options: ForwardOptions
) -> None:
    """Refuse a window of continuous data that cannot fit, even with fewer sources than there will be."""
    if raw is None or window is None or np.array(window, object).shape != (2,):
        return
    end = raw.times[-1] if window[1] is None else min(window[1], raw.times[-1])
    seconds = end - max(window[0] or 0, 0)
    grid = DEFAULT_GRID if options.with_default_sources().sources == AUTO else options.grid
    locations = _SMALL_BRAIN / grid**3 if lead_field is None and grid else _FEW_LOCATIONS
    values = _DATA_COPIES * raw.info["nchan"] + _CURRENT_COPIES * 3 * locations
    remedy = "Give a shorter --window. For ongoing activity, give --band."
    require_memory(
        MPI.COMM_SELF, 8 * values * seconds * raw.info["sfreq"], f"A window of {seconds:,.0f} s", remedy
    )


def require_room_for_draws(draws: int) -> None:
    """Refuse draws that cannot fit, even for the shortest window. Every rank gets all of them."""
    require_memory(MPI.COMM_SELF, _BYTES_PER_DRAW * draws, f"Keeping {draws:,} draws", "Use fewer --draws.")


def require_usable_data(contrast: Contrast, modelled: Sequence[str], choices: Mapping[str, Any]) -> None:
    """Take the first steps of `prepare`, with its `choices`, on the `modelled` channels."""
    with muted():
        Given(**contrast.given, **choices).rehearse(modelled)


def require_reachable_atlas(atlas: Atlas, head: Sequence[str], options: ForwardOptions) -> None:
    from eegmeg_fenicsx.pipeline.heads.opening import open_head  # a stored lead field needs no head

    with muted():
        seen_from(atlas, open_head(head, options.unit, options.labels, options.mri).frames)

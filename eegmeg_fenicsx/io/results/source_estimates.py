"""MNE's source estimates: made from arrays, and written. Nothing here communicates."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np

_CLASSES = {"surface": "{}SourceEstimate", "mixed": "Mixed{}SourceEstimate"}


def on_source_space(data: np.ndarray, space: Mapping[str, Any] | None, start: float, rate: float) -> Any:
    """Wrap (locations, times) or (locations, 3, times), on a space as `source_spaces.describe` gives it."""
    space = space or {"kind": "discrete", "vertices": [range(len(data))], "subject": None}
    name = _CLASSES.get(space["kind"], "Vol{}SourceEstimate").format("Vector" * (data.ndim == 3))
    vertices = [np.array(part, np.int64) for part in space["vertices"]]
    return getattr(mne, name)(data, vertices, start, 1 / rate, space["subject"])


def write_stc(stem: Path, stc: Any) -> None:
    mixed = isinstance(stc, mne.MixedSourceEstimate)
    for part in (stc.surface(), stc.volume()) if mixed else (stc,):
        _single_space(part).save(stem, ftype="stc", verbose="error")


def _single_space(estimate: Any) -> Any:
    """Join several volumes or sets of points, since an .stc file holds one."""
    if not isinstance(estimate, mne.VolSourceEstimate) or len(estimate.vertices) == 1:
        return estimate
    vertices = np.concatenate(estimate.vertices)
    # Volumes number the voxels of one grid. Sets of points each count from zero, and are numbered anew.
    if len(np.unique(vertices)) < len(vertices):
        vertices = np.arange(len(vertices))
    order = np.argsort(vertices)
    return mne.VolSourceEstimate(estimate.data[order], [vertices[order]], estimate.tmin, estimate.tstep)

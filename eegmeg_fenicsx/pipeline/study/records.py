"""What the group needs of one person's contrast: its data, and the way from those to the common grid.

The filters take all sensors of a kind as equally noisy. So they know nothing of the number of trials, and
give signed currents in A·m whose expectation does not depend on it. Nothing here communicates.
"""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.cache import replace_file
from eegmeg_fenicsx.inverse.noise.whitening import whitener
from eegmeg_fenicsx.inverse.problem import times_transpose
from eegmeg_fenicsx.inverse.uncertainty import UncertaintyLike, resolve_uncertainty
from eegmeg_fenicsx.pipeline.data.prepared import Prepared
from eegmeg_fenicsx.pipeline.maps.mne_filters import minimum_norm_filters
from eegmeg_fenicsx.pipeline.study.grid import gain_on_grid

_MOST_DIMENSIONS = 100  # hold over 99% of the power of an MEG lead field


@dataclass(frozen=True, eq=False)
class Record:
    """One sitting's part in a contrast, in a few dimensions of even noise.

    Attributes:
        gain: (points, 3, dimensions), the lead field on the common grid.
        filters: eLORETA's, of the same shape.
        series: (conditions, dimensions, times). For a band, a root of each condition's covariance.
        trials: For each condition. For a band, its degrees of freedom.
        times: In seconds. A band has none.
        window: The span to test.
        head_error: The share of a source's field by which the head may be wrong.
    """

    gain: Floats
    filters: Floats
    series: Floats
    trials: Floats
    times: Floats
    window: Floats
    head_error: float

    @property
    def contrast(self) -> Floats:
        """The one condition, or the first minus the second."""
        return self.series[0] - self.series[1:].sum(axis=0)

    @property
    def weight(self) -> float:
        """The number of trials whose mean has the contrast's noise."""
        return float(1 / np.sum(1 / self.trials))

    def currents(self, data: Floats) -> Floats:
        """Return (points, 3, columns) for (dimensions, columns)."""
        return times_transpose(self.filters, data.T.astype(np.float32))


def make_record(
    prepared: Prepared, conditions: Sequence[Floats], trials: Sequence[float], doubt: UncertaintyLike = None
) -> Record:
    """`conditions` are epochs or a band's covariances, on the prepared channels but not yet cleaned."""
    kinds, variances = np.array(prepared.lead.kinds), np.diag(prepared.noise)
    even = np.array([np.median(variances[kinds == kind]) for kind in kinds])
    projector = prepared.projector
    white = whitener(projector * even @ projector.T, len(even), prepared.lead.kinds)
    gain = times_transpose(gain_on_grid(prepared.lead), white)
    basis = np.linalg.eigh(np.tensordot(gain, gain, axes=((0, 1), (0, 1))))[1][:, -_MOST_DIMENSIONS:]
    gain, reduce = times_transpose(gain, basis.T), basis.T @ white @ projector
    size = np.sqrt(np.mean(gain**2))  # single precision cannot hold every scale
    gain, reduce, seen = gain / size, reduce / size, gain.any(axis=(1, 2))
    filters = np.zeros_like(gain)
    filters[seen] = minimum_norm_filters(gain[seen], "eLORETA")
    if prepared.band is None:
        series, times = reduce @ np.array(conditions), prepared.epoch_times
    else:
        values, vectors = np.linalg.eigh(reduce @ np.array(conditions) @ reduce.T)
        series, times = vectors * np.sqrt(values.clip(0))[:, None], np.zeros(0)
    gain, filters = gain.astype(np.float32), filters.astype(np.float32)
    error = resolve_uncertainty(doubt, prepared.lead.metadata, own_prior=False).anatomy
    return Record(gain, filters, series, np.array(trials, float), times, np.array(prepared.window), error)


def write_records(path: Path, records: Mapping[str, Sequence[Record]]) -> None:
    """Keep each contrast's records, in the order of the contrasts."""
    arrays = {
        f"{contrast}.{sitting}.{name}": value
        for contrast, sittings in enumerate(records.values())
        for sitting, record in enumerate(sittings)
        for name, value in vars(record).items()
    }
    np.savez(buffer := io.BytesIO(), **arrays)
    replace_file(path, buffer.getvalue())


def read_records(path: Path, contrast: int) -> list[Record]:
    with np.load(path) as stored:
        count = sum(key.startswith(f"{contrast}.") and key.endswith(".gain") for key in stored)
        return [
            Record(*(stored[f"{contrast}.{sitting}.{field.name}"] for field in fields(Record)))
            for sitting in range(count)
        ]

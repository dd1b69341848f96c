"""Make right-hand sides fit for a grounded system, in two passes over them."""

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.kernels import compiled
from eegmeg_fenicsx.core.parallel import Comm, summed
from eegmeg_fenicsx.core.threads import in_threads

_ROWS_AT_ONCE = 2**14


def balance(comm: Comm, rhs: Floats, mean: Floats, unknowns: int) -> tuple[Floats, Floats]:
    """Return (unknowns, k) columns without a net current, and the norms by which they were divided.

    No current may leave by the ground. Taking it out by the weights of `mean` measures u against its mean.
    Columns of equal norm converge to equal relative accuracy, whatever their units.
    """
    rhs = np.ascontiguousarray(rhs)
    parts = [slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(rhs), _ROWS_AT_ONCE)]
    sums = in_threads(lambda part: _sums(rhs[part]), parts)
    totals, squares = summed(comm, sum(sums, np.zeros((2, rhs.shape[1]))))
    if not np.isfinite(squares).all():
        raise ValueError("A sensor's reading or a source's load is not finite.")
    norms, out = np.sqrt(squares), np.empty((unknowns, rhs.shape[1]), rhs.dtype)
    scales = 1 / np.where(norms > 0, norms, 1)
    in_threads(lambda part: _subtract(rhs[part], mean[part], totals, scales, out[part]), parts)
    out[len(rhs) :] = 0
    return out, norms


@compiled()
def _sums(rhs: Floats) -> Floats:
    sums = np.zeros((2, rhs.shape[1]))
    for i in range(len(rhs)):
        for k in range(rhs.shape[1]):
            value = np.float64(rhs[i, k])
            sums[0, k] += value
            sums[1, k] += value * value
    return sums


@compiled()
def _subtract(rhs: Floats, mean: Floats, totals: Floats, scales: Floats, out: Floats) -> None:
    for i in range(len(rhs)):
        weight = mean[i]
        for k in range(rhs.shape[1]):
            out[i, k] = scales[k] * (rhs[i, k] - weight * totals[k])

"""A linear estimate that is made once, and applied to any data of the same channels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.parallel import Comm, concatenated
from eegmeg_fenicsx.core.threads import in_parts

_VALUES_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class Operator:
    """Filters that are split across ranks like the lead field. Methods are collective, and return the whole.

    Attributes:
        filters: (local locations, components, channels), for data in volts and teslas.
        comm: The ranks that share it.
    """

    filters: Floats
    comm: Comm

    def magnitudes(self, data: Floats) -> NDArray[np.float32]:
        """Return each location's norm at each time, for (channels, times)."""
        count, components, channels = self.filters.shape
        sizes = np.empty((count, data.shape[1]), np.float32)

        def fill(part: slice) -> None:
            rows = self.filters[part].reshape(-1, channels)
            step = max(_VALUES_AT_ONCE // max(count * components, 1), 1)
            for first in range(0, data.shape[1], step):
                some = data[:, first : first + step]
                currents = (rows @ some).reshape(part.stop - part.start, components, some.shape[1])
                sizes[part, first : first + step] = np.sqrt(np.einsum("lct,lct->lt", currents, currents))

        in_parts(fill, count)
        return concatenated(self.comm, sizes)

    def powers(self, covariance: Floats) -> Floats:
        """Return each location's mean squared norm, for data with this covariance."""
        passed = np.tensordot(self.filters, covariance, axes=1)
        return concatenated(self.comm, np.einsum("lcs,lcs->l", passed, self.filters))


def with_unit_noise(filters: Floats) -> Floats:
    """Scale each location's filters, so that white noise gives it a mean squared norm of 1. Local."""
    norms = np.linalg.norm(filters, axis=(1, 2), keepdims=True)
    return filters / np.where(norms > 0, norms, 1)

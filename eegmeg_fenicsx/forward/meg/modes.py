"""Combinations of coils that are quicker to solve for than the coils themselves.

Neighbouring coils read much the same of the volume currents. Of their principal components most are weak,
and a weak one needs few iterations for the same error in the coils' readings.
"""

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.parallel import Comm, from_root, summed

_AT_ONCE = 2048


class CoilModes:
    """The principal components of (this rank's dofs, coils) readings, which they replace in place.

    Attributes:
        strengths: Falling, and relative to one coil's: their mean square is one.
    """

    def __init__(self, comm: Comm, readings: Floats) -> None:
        gram = summed(comm, (readings.T @ readings).astype(np.float64))
        norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        # Ranks could find different signs.
        squares, axes = from_root(comm, lambda: np.linalg.eigh(gram / np.outer(norms, norms)))
        self.strengths, axes = np.sqrt(np.abs(squares[::-1])), axes[:, ::-1]
        self._to_coils = norms[:, None] * axes
        _multiply_in_place((axes / norms[:, None]).T.astype(readings.dtype), readings.T)

    def to_coils(self, values: Floats) -> None:
        """Turn (modes, n) into (coils, n), in place."""
        _multiply_in_place(self._to_coils, values)


def _multiply_in_place(matrix: Floats, values: Floats) -> None:
    for start in range(0, values.shape[1], _AT_ONCE):
        part = values[:, start : start + _AT_ONCE]
        part[:] = np.matmul(matrix, part, out=np.empty_like(part))

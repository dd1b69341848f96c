"""The two passes over M that a sweep makes, compiled where BLAS alone would take more."""

import numba
import numpy as np

from eegmeg_fenicsx.arrays import Floats
from eegmeg_fenicsx.inverse.gain import Gain

_CHUNK = 1000  # columns of M; a power of two would make the transposed rows collide in the cache
_FEW_FIELDS = 4


@numba.njit(cache=True, nogil=True)
def _scale_transposed(rows: Floats, factors: Floats, columns: Floats) -> None:
    for i in range(len(rows)):
        for sensor in range(rows.shape[1]):
            columns[sensor, i] = factors[i] * rows[i, sensor]


@numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _row_products(rows: Floats, fields: Floats, products: Floats) -> None:
    for i in range(len(rows)):
        for k in range(len(fields)):
            for t in range(fields.shape[1]):
                total = 0.0
                for sensor in range(rows.shape[1]):
                    total += rows[i, sensor] * fields[k, t, sensor]
                products[k, i, t] = total


def gram_and_field(gain: Gain, theta: Floats, normals: Floats) -> tuple[Floats, Floats]:
    """Return M·D_θ·Mᵀ and M·D_θ^½·normals, for this rank's θ and normals. Collective."""
    rows, normals = gain.rows, normals.reshape(-1, normals.shape[2])
    deviations, buffer = np.sqrt(theta).repeat(gain.components), np.empty((gain.sensors, _CHUNK))
    gram, field = np.zeros((gain.sensors, gain.sensors)), np.zeros((gain.sensors, normals.shape[1]))
    for first in range(0, len(rows), _CHUNK):
        chunk = slice(first, first + _CHUNK)
        # With few sensors, syrk is much faster on rows that belong to sensors.
        _scale_transposed(rows[chunk], deviations[chunk], buffer)
        scaled = buffer[:, : len(rows) - first]
        gram += scaled @ scaled.T
        field += scaled @ normals[chunk]
    return gain.total(gram), gain.total(field)


def adjoints(gain: Gain, fields: Floats) -> Floats:
    """Return `gain.adjoint` of each (sensors, times) matrix in a stack. Not collective."""
    count, _, times = fields.shape
    products = np.empty((count, len(gain.rows), times))
    if count * times <= _FEW_FIELDS:
        _row_products(gain.rows, np.ascontiguousarray(fields.mT), products)
    else:
        np.matmul(gain.rows, fields, out=products)
    return products.reshape(count, len(gain.blocks), gain.components, times)

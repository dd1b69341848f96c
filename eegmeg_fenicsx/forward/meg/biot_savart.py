"""The magnetic field of current dipoles: B = μ0/4π · q × R/|R|³. Nothing here communicates."""

from itertools import pairwise

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.kernels import compiled
from eegmeg_fenicsx.core.parallel import even_split
from eegmeg_fenicsx.core.runtime import threads_per_rank
from eegmeg_fenicsx.core.threads import in_threads
from eegmeg_fenicsx.sensors.coils import Coils

MU0_OVER_4PI = 1e-7
_TILE = 288  # dipoles at once, so that they stay in the first-level cache


def dipole_readings(coils: Coils, points: Floats, moments: Floats) -> Floats:
    """Return (coils, n, c): what the coils read of the dipoles (n, c, 3) at points (n, 3)."""
    readings = np.empty((len(coils.counts), moments.shape[1], len(points)))
    dipoles = (np.array(points.T, order="C"), np.array(moments.transpose(1, 2, 0), order="C"))

    def read(part: slice) -> None:
        read_dipoles(*coil_arrays(coils, part), *dipoles, readings[part])

    in_threads(read, by_thread(slice(0, len(readings))))
    return readings.transpose(0, 2, 1)


def coil_arrays(coils: Coils, which: slice, dtype: type = np.float64) -> tuple[Floats, Floats, Ints]:
    """Return the first three arguments of `read_dipoles`."""
    normals = MU0_OVER_4PI * coils.weights[:, None] * coils.normals
    return coils.points.astype(dtype), normals.astype(dtype), coils.offsets[which.start : which.stop + 1]


def by_thread(which: slice) -> list[slice]:
    cuts = which.start + even_split(which.stop - which.start, threads_per_rank())
    return [slice(start, stop) for start, stop in pairwise(cuts.tolist()) if start < stop]


@compiled(fastmath=True, error_model="numpy")
def read_dipoles(
    at: Floats, normals: Floats, offsets: Ints, points: Floats, moments: Floats, out: Floats
) -> None:
    """Fill (coils, c, n) with the readings of the dipoles (c, 3, n) at points (3, n)."""
    # n·(q × R) = q·(R × n), so one sum over a coil serves every moment at a point.
    lx, ly, lz = np.empty(_TILE, out.dtype), np.empty(_TILE, out.dtype), np.empty(_TILE, out.dtype)
    for start in range(0, points.shape[1], _TILE):
        stop = min(start + _TILE, points.shape[1])
        x, y, z = points[0, start:stop], points[1, start:stop], points[2, start:stop]
        for coil in range(len(out)):
            for i in range(len(x)):
                lx[i] = ly[i] = lz[i] = 0.0
            for p in range(offsets[coil], offsets[coil + 1]):
                px, py, pz = at[p, 0], at[p, 1], at[p, 2]
                nx, ny, nz = normals[p, 0], normals[p, 1], normals[p, 2]
                for i in range(len(x)):
                    rx, ry, rz = px - x[i], py - y[i], pz - z[i]
                    square = rx * rx + ry * ry + rz * rz
                    scale = out.dtype.type(1) / (square * np.sqrt(square))
                    lx[i] += scale * (ry * nz - rz * ny)
                    ly[i] += scale * (rz * nx - rx * nz)
                    lz[i] += scale * (rx * ny - ry * nx)
            for c in range(len(moments)):
                qx, qy, qz = moments[c, 0, start:stop], moments[c, 1, start:stop], moments[c, 2, start:stop]
                reading = out[coil, c, start:stop]
                for i in range(len(x)):
                    reading[i] = qx[i] * lx[i] + qy[i] * ly[i] + qz[i] * lz[i]

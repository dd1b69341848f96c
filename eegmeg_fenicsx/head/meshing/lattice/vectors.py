"""Three numbers as a tuple, which kernels keep in registers where an array would be allocated."""

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.kernels import inner

type Vector = tuple[float, float, float]


@inner()
def row(points: Floats, index: int) -> Vector:
    at = np.uint64(index)  # unsigned, so never from the end
    return points[at, 0], points[at, 1], points[at, 2]


@inner()
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inner()
def plus(a: Vector, factor: float, b: Vector) -> Vector:
    """Return a + factor·b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inner()
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner()
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inner()
def length(a: Vector) -> float:
    return np.sqrt(dot(a, a))


@inner()
def cell_volume(a: Vector, b: Vector, c: Vector, d: Vector) -> float:
    return dot(minus(b, a), cross(minus(c, a), minus(d, a))) / 6


@inner(error_model="numpy")
def solve(rows: tuple[Vector, Vector, Vector], right: Vector) -> Vector:
    """Solve a 3 × 3 system by Cramer's rule."""
    a, b, c = cross(rows[1], rows[2]), cross(rows[2], rows[0]), cross(rows[0], rows[1])
    scale = 1 / dot(rows[0], a)
    return plus(plus(plus((0.0, 0.0, 0.0), scale * right[0], a), scale * right[1], b), scale * right[2], c)

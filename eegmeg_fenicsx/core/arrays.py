"""Array types, and the checks that turn users' input into them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

type Floats = NDArray[np.float64]
type Ints = NDArray[np.integer[Any]]
type Bools = NDArray[np.bool_]


def finite(values: ArrayLike, name: str) -> Floats:
    """Convert to floats, or raise a ValueError that names the first entry that is not finite."""
    if np.iscomplexobj(values):
        raise ValueError(f"{name} must be real, not complex.")
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist() if array.ndim else ""
        raise ValueError(f"{name} must be finite, but {name}{where} is NaN or infinite.")
    return array


def points(values: ArrayLike, name: str) -> Floats:
    """Copy into a finite array of shape (n, 3) with n ≥ 1."""
    array = np.atleast_2d(finite(values, name))
    if array.ndim != 2 or array.shape[1] != 3 or len(array) == 0:
        raise ValueError(f"{name} must have shape (n, 3) with n ≥ 1, not {array.shape}.")
    return np.array(array, order="C")


def directions(values: ArrayLike, count: int, name: str, *, or_zero: bool = False) -> Floats:
    """Convert to `count` unit vectors. With `or_zero`, rows of zeros stay."""
    array = points(values, name)
    if len(array) != count:
        raise ValueError(f"{name} must have shape ({count}, 3), one for each position, not {array.shape}.")
    lengths = np.linalg.norm(array, axis=1, keepdims=True)
    if not (or_zero or lengths.all()):
        raise ValueError(f"{name}[{np.argmin(lengths)}] has length zero, so it gives no direction.")
    return array / np.where(lengths > 0, lengths, 1)


def one_each(values: ArrayLike, count: int, name: str) -> Floats:
    """Expand a number, or check a sequence, to `count` finite values."""
    array = finite(values, name)
    if array.shape not in ((), (count,)):
        raise ValueError(f"{name} must be one number or {count} numbers, not of shape {array.shape}.")
    return np.broadcast_to(array, count).copy()


def transformed(matrix: Floats, positions: Floats) -> Floats:
    """Apply a 4 × 4 affine transform to points."""
    return positions @ matrix[:3, :3].T + matrix[:3, 3]

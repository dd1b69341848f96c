"""The unit of length of a file, from the size of the head that it describes."""

import numpy as np

from eegmeg_fenicsx.arrays import Floats
from eegmeg_fenicsx.progress import log

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
# From an infant's brain to a head with its neck and shoulders. The gaps are left to the user.
_HEAD_SIZES = {"m": (0.04, 0.7), "cm": (4.0, 45.0), "mm": (55.0, 700.0)}


def extent(points: Floats) -> float:
    """Return the longest side of the points' bounding box."""
    return max(float(np.ptp(axis)) for axis in points.T)


def infer_unit(size: float, option: str = "--unit") -> str:
    """Return the unit in which `size` is the size of a head."""
    for unit, (least, most) in _HEAD_SIZES.items():
        if least <= size <= most:
            return unit
    raise ValueError(
        f"it is {size:.4g} across, which is not the size of a head in m, cm or mm. "
        f"Scale it, or state its unit with {option}."
    )


def to_metres(points: Floats, unit: str, label: object, reason: str) -> Floats:
    """Convert, and say which unit was taken and why."""
    if unit not in METRES:
        raise ValueError(f"the unit must be m, cm or mm, not {unit!r}.")
    points = points * METRES[unit]
    log.info(f"{label}: units taken as {unit} ({reason}), {1e3 * extent(points):.0f} mm across.")
    return points

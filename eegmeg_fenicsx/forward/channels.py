"""The rows of a lead field: how they follow from the probes that are solved for."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from eegmeg_fenicsx.core import arrays
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.forward.meg.biot_savart import dipole_readings
from eegmeg_fenicsx.forward.protocols import SensorKind, SourceSpace
from eegmeg_fenicsx.sensors.coils import Coils
from eegmeg_fenicsx.sensors.electrodes import PotentialSensors
from eegmeg_fenicsx.sensors.naming import joined_names

type Sensors = PotentialSensors | Coils | SensorKind

_AT_ONCE = 2048


class Channels:
    """Groups of sensors, in the user's order. Nothing here communicates.

    A probe is one electrode against the head's mean potential, or one coil. Channels combine probes,
    for the EEG reference and for CTF compensation.

    Attributes:
        rows: The probes of each group.
        mixing: (channels, probes).
    """

    def __init__(self, sensors: Sensors | Sequence[Sensors]) -> None:
        self.groups = list(sensors) if isinstance(sensors, Sequence) else [sensors]
        for group in self.groups:
            if not isinstance(group, PotentialSensors | Coils) and not hasattr(group, "readings"):
                raise TypeError(f"{type(group).__name__} is no sensor kind, such as Electrodes or Coils.")
        self.names = joined_names([group.names for group in self.groups])
        self.kinds = tuple(kind for group in self.groups for kind in group.kinds)
        if not self.names or len(self.kinds) != len(self.names):
            raise ValueError(
                f"There are {len(self.names)} sensors with {len(self.kinds)} kinds; give at least one."
            )
        blocks = [g.mixing if isinstance(g, Coils) else np.eye(len(g.names)) for g in self.groups]
        self.mixing: Floats = block_diag(*blocks)
        self.rows = _consecutive([block.shape[1] for block in blocks])
        self._subtract_references(_consecutive([len(block) for block in blocks]))

    def mix(self, probes: Floats) -> Floats:
        """Turn (probes, n) into (channels, n), in the same memory."""
        changed = np.flatnonzero((self.mixing != np.eye(*self.mixing.shape)).any(axis=1))
        used = np.flatnonzero(self.mixing[changed].any(axis=0))
        for start in range(0, probes.shape[1], _AT_ONCE):
            part = probes[:, start : start + _AT_ONCE]
            part[changed] = self.mixing[np.ix_(changed, used)] @ part[used]
        return probes[: len(self.mixing)]

    def add_primary(self, probes: Floats, sources: SourceSpace) -> None:
        """Add to (probes, local columns) what the sensors read of the primary currents themselves."""
        by_location = probes.reshape(len(probes), -1, sources.components)
        magnetic = [
            (g, rows)
            for g, rows in zip(self.groups, self.rows, strict=True)
            if not isinstance(g, PotentialSensors)
        ]
        for start in range(0, by_location.shape[1] if magnetic else 0, _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            points, moments = sources.point_currents(part)
            for group, rows in magnetic:
                for q in range(points.shape[1]):
                    if (direct := _primary(group, points[:, q], moments[:, q])) is not None:
                        by_location[rows, part] += direct

    def _subtract_references(self, channels: list[slice]) -> None:
        electric = [i for i, group in enumerate(self.groups) if isinstance(group, PotentialSensors)]
        probe_of = {
            name: self.rows[i].start + k for i in electric for k, name in enumerate(self.groups[i].names)
        }
        for group, mine, probes in zip(self.groups, channels, self.rows, strict=True):
            if not isinstance(group, PotentialSensors):
                continue
            if group.reference == "average":
                # Groups of one kind share their average, as in a recording.
                alike = [self.rows[i] for i in electric if self.groups[i].kinds[0] == group.kind]
                averaged = np.r_[tuple(alike)]
                self.mixing[mine, averaged] -= 1 / len(averaged)
            elif group.reference in group.names:
                self.mixing[mine, probes.start + group.names.index(group.reference)] -= 1
            elif group.reference in probe_of:
                self.mixing[mine, probe_of[group.reference]] -= 1
            else:
                raise ValueError(
                    f'The reference {group.reference!r} is neither "average" nor an electrode\'s name.'
                )


def _consecutive(counts: list[int]) -> list[slice]:
    ends = np.cumsum(counts).tolist()
    return [slice(end - count, end) for end, count in zip(ends, counts, strict=True)]


def _primary(group: Coils | SensorKind, points: Floats, moments: Floats) -> Floats | None:
    if isinstance(group, Coils):
        return dipole_readings(group, points, moments)
    direct = group.primary(points, moments)
    return None if direct is None else arrays.finite(direct, f"{type(group).__name__}.primary")

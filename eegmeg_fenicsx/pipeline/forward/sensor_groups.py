"""From a file's placed channels to the coils, electrodes and contacts that the solver takes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.head.model import HeadModel
from eegmeg_fenicsx.head.proximity import nearest_points
from eegmeg_fenicsx.io.reading import concerning
from eegmeg_fenicsx.io.sensors.sensor_files import CONTACT_KINDS, MEG_KINDS, SensorFile
from eegmeg_fenicsx.lead_field import LeadField
from eegmeg_fenicsx.pipeline.forward.placement import Placement
from eegmeg_fenicsx.sensors.coils import Coils
from eegmeg_fenicsx.sensors.electrodes import Contacts, Electrodes

_RADIUS, _IMPEDANCE = 0.005, 5e3
_SAME_PLACE = 1e-4


@dataclass(frozen=True, eq=False)
class SensorGroups:
    """A file's sensors on a head. `twins` maps each second name of one electrode to its first."""

    sensors: SensorFile
    groups: list[Any]
    twins: Mapping[str, str]

    @classmethod
    def place(
        cls,
        head: HeadModel,
        sensors: SensorFile,
        placement: Placement,
        radius: float | None,
        impedance: float | None,
    ) -> "SensorGroups":
        """`radius` and `impedance` replace the file's own."""
        groups: list[Any] = []
        twins, scalp = _twins(sensors), head.scalp
        with concerning(sensors.label):
            if sensors.names(*MEG_KINDS):
                groups.append(Coils.from_info(sensors.info, placement.head_to_mesh))
            if names := [name for name in sensors.names("eeg") if name not in twins]:
                positions = placement.electrodes(sensors)[np.isin(sensors.names("eeg"), names)]
                inner, outer, ohms = np.array([sensors.sizes.get(name, [np.nan] * 3) for name in names]).T
                on_scalp = nearest_points(scalp, positions)[0]
                room = np.clip(0.45 * KDTree(on_scalp).query(on_scalp, 2)[0][:, 1], 0.0005, _RADIUS)
                groups.append(
                    Electrodes(
                        positions,
                        np.where(np.isnan(outer), room, outer) if radius is None else radius,
                        np.nan_to_num(ohms, nan=_IMPEDANCE) if impedance is None else impedance,
                        inner_radius=np.nan_to_num(inner) if radius is None else 0,
                        names=names,
                    )
                )
                _report(groups[-1])
            if names := sensors.names(*CONTACT_KINDS):
                groups.append(Contacts(placement.contacts(sensors), names=names))
        return cls(sensors, groups, twins)

    def in_file_order(self, lead: LeadField) -> LeadField:
        """Give the lead field of `groups` a row for each of the file's channels, in the file's order."""
        computed = list(lead.names or ())
        names = self.sensors.names(*MEG_KINDS, "eeg", *CONTACT_KINDS)
        if names != computed:
            rows = [computed.index(self.twins.get(name, name)) for name in names]
            lead = replace(lead.pick(rows), names=tuple(names))
        if self.twins:
            electrodes = np.array(lead.kinds) == "eeg"
            for matrix in (lead.local, lead.skull_slope):
                if matrix is not None:
                    matrix[electrodes] -= matrix[electrodes].mean(axis=0)
        return lead


def _twins(sensors: SensorFile) -> dict[str, str]:
    """Find one electrode under two names: T7 and T3 in a montage, or Cz and the reference."""
    names = sensors.names("eeg")
    twins: dict[str, str] = {}
    for first, second in sorted(KDTree(sensors.positions("eeg")).query_pairs(_SAME_PLACE)):
        if sensors.origin == "montage" or {names[first], names[second]} & set(sensors.references):
            twins.setdefault(names[second], twins.get(names[first], names[first]))
    return twins


def _report(electrodes: Electrodes) -> None:
    radii, impedances = (
        " to ".join(dict.fromkeys(f"{end:.3g}" for end in (values.min(), values.max())))
        for values in (1e3 * electrodes.radius, electrodes.impedance / 1e3)
    )
    log.info(f"Electrodes: radius {radii} mm, impedance {impedances} kΩ, average reference.")

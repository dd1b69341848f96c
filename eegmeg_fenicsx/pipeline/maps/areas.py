"""From the filters of locations to those of an atlas's areas."""

import numpy as np

from eegmeg_fenicsx.anatomy.atlases import Atlas
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.parallel import summed
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.inverse.maps.operator import Operator
from eegmeg_fenicsx.lead_field import LeadField
from eegmeg_fenicsx.sensors.labels import listed


def vector_filters(operator: Operator, lead: LeadField) -> Floats:
    """Return this rank's filters for x, y and z. Local."""
    if lead.components == 3:
        return operator.filters
    if lead.components == 1 and lead.orientations is not None:
        return lead.orientations[lead.owned, :, None] * operator.filters
    raise ValueError(
        "The lead field does not give its sources' directions, so their currents cannot be added."
    )


def area_filters(operator: Operator, lead: LeadField, atlas: Atlas) -> tuple[list[str], Floats, Floats]:
    """Return the areas that hold a location, and the filters of their currents' vector sums. Collective.

    The third result leads from the middle of all locations to each area. `atlas` is in their frame.
    """
    every = list(dict.fromkeys(area.name for area in atlas.areas.values()))
    rows = {number: every.index(area.name) for number, area in atlas.areas.items()}
    area_of = np.array([rows.get(number, -1) for number in atlas.nearest(lead.positions)[0].tolist()])
    held = np.unique(area_of[area_of >= 0])
    if not len(held):
        raise ValueError(f"No source location lies in an area of {atlas.name}. Give the head's own atlas.")
    if empty := [name for row, name in enumerate(every) if row not in held]:
        log.info(f"These areas hold no source location, and are left out: {listed(empty)}.")
    members = (area_of == held[:, None]).astype(np.float64)
    sums = summed(lead.comm, np.tensordot(members[:, lead.owned], vector_filters(operator, lead), axes=1))
    return [every[row] for row in held], sums, members @ (lead.positions - lead.positions.mean(axis=0))


def along_main_direction(vectors: Floats, data: Floats, outward: Floats) -> Floats:
    """Reduce (areas, 3, channels) to the direction in which `data` give most power, pointing outward."""
    directions = np.linalg.eigh(vectors @ (data @ data.T) @ vectors.mT)[1][:, :, -1]
    directions *= np.where(np.vecdot(directions, outward) < 0, -1, 1)[:, None]
    return np.einsum("ax,axs->as", directions, vectors)

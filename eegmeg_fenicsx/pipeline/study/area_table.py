"""A row for each person, condition and area. Nothing here communicates."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from eegmeg_fenicsx.anatomy.atlases import Atlas
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.pipeline.study.design import Design
from eegmeg_fenicsx.pipeline.study.effects import averaged
from eegmeg_fenicsx.pipeline.study.grid import common_grid
from eegmeg_fenicsx.pipeline.study.records import Record, read_records

COLUMNS = ("participant_id", "group", "condition", "area", "trials", "mean_nAm", "rms_nAm")


def area_rows(
    files: Mapping[str, Path], about: Mapping[str, Any], design: Design, atlas: Atlas
) -> Iterator[dict[str, Any]]:
    """`files` are the people's records, and `about` has their groups and trials, both by their names."""
    points = common_grid().points
    held = np.array([atlas.areas[it].name if it else "" for it in atlas.nearest(points)[0].tolist()])
    areas = [name for name in dict.fromkeys(area.name for area in atlas.areas.values()) if name in held]
    members = (held == np.array(areas)[:, None]).astype(np.float32)
    sums = np.zeros((len(files), len(design.names), len(areas), 4))
    for row, file in enumerate(files.values()):
        for contrast, conditions in enumerate(design.contrasts.values()):
            sums[row, list(conditions)] = averaged(read_records(file, contrast), partial(_in_window, members))
    # One direction for all people and conditions, so that their signed means can be compared.
    directions = np.linalg.eigh(np.einsum("pcax,pcay->axy", sums[..., :3], sums[..., :3]))[1][:, :, -1]
    directions *= np.where(np.vecdot(directions, members @ (points - points.mean(axis=0))) < 0, -1, 1)[
        :, None
    ]
    means, sizes = 1e9 * np.vecdot(sums[..., :3], directions), 1e9 * np.sqrt(sums[..., 3])
    names = list(files)
    for person, condition, area in np.ndindex(means.shape):
        own, name = about[names[person]], design.names[condition]
        mean = None if design.band else float(means[person, condition, area])
        cells = (names[person], own["group"], name, areas[area], own["trials"][name], mean)
        yield dict(zip(COLUMNS, (*cells, float(sizes[person, condition, area])), strict=True))


def _in_window(members: Floats, record: Record) -> Floats:
    """Return (conditions, areas, 4): the mean of each area's summed current, and its mean square."""
    inside = (record.times >= record.window[0]) & (record.times <= record.window[1])
    series = record.series[:, :, inside] if len(record.times) else record.series
    currents = np.tensordot(members, record.filters, axes=1) @ series[:, None]
    power = np.square(currents).sum(axis=(2, 3)) / max(inside.sum(), 1)
    return np.concatenate([currents.mean(axis=3), power[..., None]], axis=2)

"""Lead fields in our HDF5, and the choice between that and MNE's FIF."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from eegmeg_fenicsx.core import arrays
from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.memory import require_memory
from eegmeg_fenicsx.core.parallel import Comm, even_split, from_root, on_root, or_world, summed
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.reading import concerning, suffix
from eegmeg_fenicsx.io.results.hdf5 import open_hdf5, read_metadata, read_whole, write_hdf5
from eegmeg_fenicsx.io.results.lead_frames import stored_frames
from eegmeg_fenicsx.lead_field import LeadField

_CONTENT = "lead field"
_LABELS = ("names", "kinds", "orientations", "tissues")
_SLOPE, _SLOPE_ROWS = "skull_slope", "skull_slope_sensors"  # only sensors that have one are stored
_COLUMNS_AT_ONCE = 4096


def write_lead_field(path: PathLike, lead: LeadField, scalp: Surface | None = None) -> None:
    """`scalp`, in the mesh's frame, is kept for the report."""
    surface = {} if scalp is None else {"scalp/points": scalp.points, "scalp/triangles": scalp.triangles}
    whole = {"positions": lead.positions} | {name: getattr(lead, name) for name in _LABELS} | surface
    split, unit = {"gain": lead.local.T}, "V, T or T/m per A·m, by the sensor's kind"
    if lead.skull_slope is not None:
        sloped = np.flatnonzero(summed(lead.comm, lead.skull_slope.any(axis=1).astype(np.float64)))
        whole[_SLOPE_ROWS], split[_SLOPE] = sloped, lead.skull_slope[sloped].T
    write_hdf5(
        path,
        _CONTENT,
        lead.comm,
        whole=whole,
        split=split,
        units={"positions": "m", "gain": unit, _SLOPE: unit},
        metadata=lead.metadata,
    )


def read_lead_field(path: PathLike, *, comm: Comm | None = None) -> LeadField:
    """Read our HDF5 file, written on any number of ranks, or an MNE forward solution.

    Positions are in the frame that `metadata["frame"]` names: "mesh" for our files, "head" for MNE's.
    """
    comm = or_world(comm)
    if suffix(path) == ".fif":
        from eegmeg_fenicsx.io.results.mne_forward import from_forward, read_forward

        with concerning(path):
            return from_forward(on_root(comm, lambda: read_forward(path)), comm)
    # Rank 0 alone reads, since a cache may be on its host only.
    sensors, sloped, description = from_root(comm, lambda: _described(path))
    lead = LeadField(np.empty((sensors, 0)), comm=comm, **description)
    needed = 8 * (sensors + (0 if sloped is None else len(sloped))) * lead.components * len(lead.positions)
    require_memory(comm, needed, f"The lead field in {path}", "Use more machines, or a coarser grid.")
    lead = replace(lead, local=_own_columns(path, "gain", sensors, lead))
    if sloped is None:
        return lead
    slope = np.zeros(lead.local.shape)
    slope[sloped] = _own_columns(path, _SLOPE, len(sloped), lead)
    return replace(lead, skull_slope=slope)


def _own_columns(path: PathLike, name: str, sensors: int, lead: LeadField) -> Floats:
    comm = lead.comm
    offsets = lead.components * even_split(len(lead.positions), comm.size)
    local = np.empty((sensors, offsets[comm.rank + 1] - offsets[comm.rank]))
    for owner, (first, stop) in enumerate(pairwise(offsets)):
        for start in range(first, stop, _COLUMNS_AT_ONCE):
            block = on_root(comm, partial(_columns, path, name, start, min(start + _COLUMNS_AT_ONCE, stop)))
            if owner > 0:
                block = comm.scatter([block if rank == owner else None for rank in range(comm.size)])
            if block is not None:
                local[:, start - first : start - first + len(block)] = block.T
    return local


def _described(path: PathLike) -> tuple[int, Ints | None, dict[str, Any]]:
    """Return the number of sensors, those with a skull's slope, and a LeadField's small arguments."""
    with open_hdf5(path, _CONTENT) as file:
        positions, (columns, sensors) = arrays.points(file["positions"][()], "positions"), file["gain"].shape
        if columns / len(positions) not in (1, 2, 3):
            raise ValueError(f"it has {columns} columns for {len(positions)} positions")
        metadata = read_metadata(file)
        if "head_to_mesh" in metadata:
            metadata["frames"] = stored_frames(metadata).to_json()
        description = {"positions": positions, "components": columns // len(positions), "metadata": metadata}
        return (
            sensors,
            read_whole(file, _SLOPE_ROWS),
            description | {name: read_whole(file, name) for name in _LABELS},
        )


def _columns(path: PathLike, name: str, start: int, stop: int) -> Floats:
    with open_hdf5(path, _CONTENT, check=False) as file:
        return arrays.finite(file[name][start:stop], f"its {name}")


def read_scalp(path: PathLike, from_mesh: Floats) -> Surface | None:
    """Return the scalp that `eegmeg forward` left in its file, if any, in another frame. Not collective."""
    with suppress(ValueError):
        if suffix(path) == ".fif":
            from eegmeg_fenicsx.io.heads.mne_bem import read_bem

            scalp = read_bem(Path(path)).surfaces[0]
        else:
            with open_hdf5(path, _CONTENT) as file:
                scalp = Surface(file["scalp/points"][()], file["scalp/triangles"][()])
        return replace(scalp, points=arrays.transformed(from_mesh, scalp.points))
    return None

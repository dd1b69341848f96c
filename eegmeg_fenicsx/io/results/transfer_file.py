"""Transfer matrices as HDF5, together with their head and sensors.

A row belongs to a degree of freedom, which is stored as a cell of the original mesh and a place in
that cell, because its number changes with the number of ranks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import h5py
import numpy as np

from eegmeg_fenicsx.anatomy.frames import Frames
from eegmeg_fenicsx.anatomy.origin import Origin
from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.parallel import Comm, collectively, or_world
from eegmeg_fenicsx.forward.assembly import Space, added_to_owners, local_size
from eegmeg_fenicsx.forward.channels import Channels, Sensors
from eegmeg_fenicsx.forward.problem import potential_space
from eegmeg_fenicsx.forward.protocols import SensorKind
from eegmeg_fenicsx.forward.transfer import TransferMatrix, source_dofs
from eegmeg_fenicsx.head.distribute import distribute
from eegmeg_fenicsx.head.geometry import TetMesh
from eegmeg_fenicsx.head.model import HeadModel
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.results.hdf5 import open_hdf5, read_metadata, read_whole, write_hdf5
from eegmeg_fenicsx.sensors.coils import Coils
from eegmeg_fenicsx.sensors.electrodes import Contacts, Electrodes

_CONTENT = "transfer matrix"
_ARGUMENTS: dict[type, tuple[str, ...]] = {
    Electrodes: ("positions", "radius", "impedance", "inner_radius", "names", "reference"),
    Contacts: ("positions", "names", "reference"),
    Coils: ("points", "normals", "weights", "counts", "names", "kinds", "mixing"),
}
_ROWS_AT_ONCE, _COLUMNS_AT_ONCE = 8192, 32


def write_transfer(path: PathLike, transfer: TransferMatrix) -> None:
    head, space = transfer.head, transfer.space
    dofs = space.dofmap.list[: len(head.cells)]
    places = np.empty(local_size(space), dtype=np.int64)
    places[dofs] = head.cell_numbers[:, None] * dofs.shape[1] + np.arange(dofs.shape[1])
    whole: dict[str, Any] = {"fiducials": head.fiducials}
    conductivity = head.constant_conductivity()
    if mesh := head.gather(by_cell=None in conductivity.values()):
        whole |= {"points": mesh.points, "cells": mesh.cells, "tags": mesh.tags, "conductivity": mesh.tensors}
    classes = []
    for number, group in enumerate(transfer.channels.groups):
        known = next((each for each in _ARGUMENTS if isinstance(group, each)), None)
        classes.append(known and known.__name__)
        for name in _ARGUMENTS[known] if known else ("names",):
            value = getattr(group, name)
            whole[f"sensors/{number}/{name}"] = [value] if name == "reference" else value
    write_hdf5(
        path,
        _CONTENT,
        head.comm,
        whole=whole,
        split={"places": places[transfer.dofs], "values": transfer.values},
        units={"points": "m", "fiducials": "m", "conductivity": "S/m", "values": "V/A or T/A"},
        metadata={
            "degree": transfer.degree,
            "sensors": classes,
            "tissues": [[tag, head.names.get(tag), conductivity[tag]] for tag in head.tags],
            "source_tags": head.source_tags,
            "frames": head.frames.to_json(),
            "origin": asdict(head.origin),
        },
    )


def read_transfer(
    path: PathLike, *, custom: Sequence[SensorKind] = (), comm: Comm | None = None
) -> TransferMatrix:
    """Read a transfer matrix that `save` wrote, on any number of ranks. Make sources on its `head`.

    Args:
        path: The file.
        custom: The sensors of your own kinds, in their order. A file holds no code, so pass them again.
        comm: The communicator; COMM_WORLD by default.
    """
    comm = or_world(comm)
    with collectively(comm, idle=True):
        if comm.rank == 0:
            with open_hdf5(path, _CONTENT):  # one check serves all ranks
                pass
    with collectively(comm), open_hdf5(path, _CONTENT, check=False) as file:
        metadata, fiducials = read_metadata(file), read_whole(file, "fiducials")
        channels = Channels(list(_read_sensors(file, metadata["sensors"], iter(custom))))
        mesh = None
        if comm.rank == 0:
            points, cells, tags, by_cell = (
                read_whole(file, n) for n in ("points", "cells", "tags", "conductivity")
            )
            mesh = TetMesh(
                points, cells, tags, {tag: name for tag, name, _ in metadata["tissues"] if name}, by_cell
            )
    conductivity = {tag: value for tag, _, value in metadata["tissues"]}
    head = distribute(
        mesh, None if None in conductivity.values() else conductivity, metadata["source_tags"], comm
    )
    head.fiducials, head.frames = fiducials, Frames.from_json(metadata.get("frames"))
    head.origin = Origin(**metadata.get("origin", {}))
    space = potential_space(head, metadata["degree"])
    with collectively(comm), open_hdf5(path, _CONTENT, check=False) as file:
        found, rows = _read_rows(file, head, space)
    dofs = source_dofs(head, space)
    values = np.empty((len(dofs), rows.shape[1]))
    for start in range(0, rows.shape[1], _COLUMNS_AT_ONCE):
        part = slice(start, start + _COLUMNS_AT_ONCE)
        local = np.zeros((local_size(space), rows[:, part].shape[1]))
        local[found] = rows[:, part]
        values[:, part] = added_to_owners(space, local)[dofs]
    return TransferMatrix(head, space, channels, dofs, values)


def _read_sensors(
    file: h5py.File, classes: list[str | None], custom: Iterator[SensorKind]
) -> Iterator[Sensors]:
    for number, class_name in enumerate(classes):
        stored = {name: read_whole(file, f"sensors/{number}/{name}") for name in file[f"sensors/{number}"]}
        if class_name is None:
            group = next(custom, None)
            if group is None or tuple(group.names) != stored["names"]:
                raise ValueError(
                    f"its sensors {stored['names'][0]!r}, … are of a custom kind, to be passed as `custom`"
                )
            yield group
        else:
            if "reference" in stored:
                (stored["reference"],) = stored["reference"]
            yield next(known for known in _ARGUMENTS if known.__name__ == class_name)(**stored)


def _read_rows(file: h5py.File, head: HeadModel, space: Space) -> tuple[Ints, Floats]:
    """Return the local dofs and values of the rows whose cells are on this rank."""
    order = np.argsort(head.cell_numbers)
    dofs, values = [], []
    for start in range(0, len(file["places"]), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        cells, places = divmod(file["places"][part], space.dofmap.list.shape[1])
        first, last = (np.searchsorted(head.cell_numbers, cells, side, order) for side in ("left", "right"))
        mine = last > first
        dofs.append(space.dofmap.list[order[first[mine]], places[mine]])
        values.append(file["values"][part][mine])
    return np.concatenate(dofs), np.concatenate(values)

"""The job of `eegmeg forward`: from the files of a head and its sensors to a lead field and its file.

DOLFINx and Numba are imported late, so that they load while Gmsh is meshing.
"""

import importlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from eegmeg_fenicsx.core.cautions import collected
from eegmeg_fenicsx.core.parallel import Comm, from_root, on_root, or_world
from eegmeg_fenicsx.core.waiting import while_waiting
from eegmeg_fenicsx.head.tissues import layer_tags
from eegmeg_fenicsx.io.atomic import PathLike, check_writable
from eegmeg_fenicsx.io.heads.head_file import HeadFile
from eegmeg_fenicsx.io.reading import suffix
from eegmeg_fenicsx.io.results.lead_field_file import write_lead_field
from eegmeg_fenicsx.io.results.mne_forward import write_forward
from eegmeg_fenicsx.io.results.source_spaces import read_source_spaces
from eegmeg_fenicsx.io.sensors.sensor_files import SensorFile
from eegmeg_fenicsx.lead_field import LeadField
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions
from eegmeg_fenicsx.pipeline.forward.room import require_room_for_grid
from eegmeg_fenicsx.pipeline.forward.routes import require_route
from eegmeg_fenicsx.pipeline.forward.sensor_source import SensorSource, registration_of, sensors_of
from eegmeg_fenicsx.pipeline.heads.conductivities import require_conductivities
from eegmeg_fenicsx.pipeline.heads.meshing import mesh_head
from eegmeg_fenicsx.pipeline.heads.opening import head_inputs, open_head

if TYPE_CHECKING:
    from eegmeg_fenicsx.pipeline.forward.forward_model import ForwardModel


def build_forward(
    head: Sequence[PathLike],
    sensors: SensorSource,
    options: ForwardOptions,
    comm: Comm | None = None,
    *,
    as_fif: bool = False,
    skull_slope: bool | None = False,
) -> "ForwardModel":
    """Read and mesh the head, place the sensors on it, and compute the lead field.

    Args:
        head: The head's files, or a template's name.
        sensors: A file, a montage's name, a recording's Info, or what was read from one.
        options: All other choices.
        comm: The communicator; COMM_WORLD by default.
        as_fif: Keep to what an MNE forward solution can hold.
        skull_slope: Whether to add the derivative by the skull's conductivity. None: for a person's own.
    """
    comm = or_world(comm)
    with collected() as said:
        # All that is quick comes first, so that a fault does not wait for the mesh.
        channels, registration = from_root(
            comm, lambda: (sensors_of(sensors, options), registration_of(options))
        )
        channels = channels.for_mne_forward() if as_fif else channels
        spaces = from_root(
            comm, lambda: read_source_spaces(path) if (path := options.sources_file()) else None
        )
        get_ready = partial(_get_ready, channels)

        def meshed() -> HeadFile:
            file = open_head(head, options.unit, options.labels, options.mri)
            require_route(channels, registration, file.frames, file.fiducials)
            require_conductivities(file, options.conductivity)
            require_room_for_grid(file, len(channels.info["ch_names"]), options, comm.size)
            with while_waiting(get_ready):
                return mesh_head(file, options.size)

        file = on_root(comm, meshed, others=get_ready)

        from eegmeg_fenicsx.pipeline.forward.coregistration import coregister
        from eegmeg_fenicsx.pipeline.forward.forward_model import compute_model
        from eegmeg_fenicsx.pipeline.heads.read import make_head

        tissues = make_head(file, head, options.conductivity, options.source_tissue, comm)
        tissues, placement = coregister(tissues, channels, registration, stretch=True)
        has_own_skull = bool(layer_tags(tissues.names, "skull")) and tissues.origin.kind != "template"
        slope = has_own_skull if skull_slope is None else skull_slope
        model = compute_model(tissues, channels, placement, spaces, options, as_fif=as_fif, skull_slope=slope)
    return model.with_metadata(warnings=comm.bcast(said))


def _get_ready(channels: SensorFile) -> None:
    """Do the slow steps that need no mesh."""
    from eegmeg_fenicsx.core.kernels import start_numba

    importlib.import_module("eegmeg_fenicsx.pipeline.forward.forward_model")
    start_numba()
    _ = channels.idealized


def write_forward_file(
    output: Path,
    head: Sequence[str],
    sensors: str,
    options: ForwardOptions,
    command: str,
    skull_slope: bool = False,
) -> LeadField:
    """Make the lead field and write it with its scalp, as FIF or as HDF5 by the name of `output`."""
    comm, as_fif = or_world(None), suffix(output) == ".fif"
    on_root(comm, lambda: check_writable(output, inputs=[*head_inputs(head), sensors, *options.files()]))
    model = build_forward(head, sensors, options, comm, as_fif=as_fif, skull_slope=skull_slope)
    inputs = {
        "head": head,
        "sensors": sensors,
        "trans": options.trans,
        "sources": options.sources,
        "command": command,
    }
    model = model.with_metadata(inputs=inputs)
    if as_fif:
        whole = model.to_forward(np.float32)  # as FIF stores it
        on_root(comm, lambda: write_forward(output, whole, model.scalp))
    else:
        write_lead_field(output, model.lead, model.scalp)
    return model.lead

"""The jobs of `eegmeg check` and `eegmeg mesh`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from eegmeg_fenicsx.anatomy.frames import MNI, SCANNER_RAS
from eegmeg_fenicsx.anatomy.mri import mni152_file
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.parallel import Comm, from_root, on_root, or_world
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.head import tissues
from eegmeg_fenicsx.head.distribute import distribute
from eegmeg_fenicsx.head.inspection import find_borders
from eegmeg_fenicsx.io.atomic import atomic_file, check_writable
from eegmeg_fenicsx.io.heads.gmsh_file import write_gmsh
from eegmeg_fenicsx.io.heads.head_file import HeadFile
from eegmeg_fenicsx.io.heads.mri_file import read_brightness
from eegmeg_fenicsx.io.sensors.sensor_files import CONTACT_KINDS, MEG_KINDS, SensorFile
from eegmeg_fenicsx.io.sensors.transforms import Registration
from eegmeg_fenicsx.pipeline.forward.coregistration import coregister
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions
from eegmeg_fenicsx.pipeline.forward.routes import require_route
from eegmeg_fenicsx.pipeline.forward.sensor_source import registration_of, sensors_of
from eegmeg_fenicsx.pipeline.heads.describe import describe_anatomy, describe_head
from eegmeg_fenicsx.pipeline.heads.meshing import mesh_head
from eegmeg_fenicsx.pipeline.heads.opening import MNI152, head_inputs, open_head


def check_head(
    head: Sequence[str], sensors: str | None, options: ForwardOptions, slices: Path, picture: Path
) -> None:
    """Describe a head and draw its `slices`. Draw any sensors in `picture`, and fail if they misfit."""
    comm = or_world(None)

    def read_sensors() -> tuple[SensorFile, Registration | None] | None:
        if sensors is None:
            return None
        check_writable(picture, inputs=[sensors, *options.files()])
        return sensors_of(sensors, options), registration_of(options)

    def inspected() -> HeadFile:
        file = open_head(head, options.unit, options.labels, options.mri)
        if channels is not None:
            require_route(*channels, file.frames, file.fiducials)
        file = mesh_head(file, options.size)
        _inspect(file, slices)
        return file

    channels = from_root(comm, read_sensors)
    file = on_root(comm, inspected)
    if channels is not None:
        _draw_sensors(file, *channels, picture, comm)


def write_head(output: Path, head: Sequence[str], options: ForwardOptions) -> None:
    """Mesh a head, and write it as Gmsh's .msh or VTK's .vtu."""
    from eegmeg_fenicsx.io.results.paraview import write_cells

    def work() -> None:
        check_writable(output, inputs=head_inputs(head, options.mri))
        file = mesh_head(open_head(head, options.unit, options.labels, options.mri), options.size)
        assert file.mesh is not None
        if output.suffix.lower() == ".msh":
            write_gmsh(output, file.mesh, file)
        else:
            write_cells(output, file.mesh)
        log.info(f"Wrote {output}: {len(file.mesh.cells):,} cells in {tissues.listed(file.mesh.names)}.")

    on_root(or_world(None), work)


def _inspect(file: HeadFile, slices: Path) -> None:
    from eegmeg_fenicsx.viz.tissue_slices import tissue_figure

    assert file.mesh is not None
    log.info(describe_head(file))
    borders = find_borders(file.mesh)
    text, doubts = describe_anatomy(file.mesh, borders)
    log.info(text)
    for doubt in doubts:
        warn(doubt)
    figure = tissue_figure(file.mesh, borders, file.origin.label, file.axes, _mri_of(file))
    try:
        with atomic_file(slices) as draft:
            figure.savefig(draft)
    except OSError as error:  # the report above is still of use in a folder that may not be written
        warn(f"{error} --slices names the file.")
    else:
        log.info(f"Wrote {slices}.")


def _mri_of(file: HeadFile) -> tuple[Floats, Floats] | None:
    """Return the voxels of the head's MRI, and the transform from the mesh to their indices."""
    standard = file.origin.mri == MNI152
    path = mni152_file("t1") if standard else file.origin.mri
    to_mri = file.frames.matrix(MNI if standard else SCANNER_RAS)
    if path is None or to_mri is None or not Path(path).is_file():
        return None
    voxels, geometry = read_brightness(path)
    return voxels, np.linalg.inv(geometry.affine) @ to_mri


def _draw_sensors(
    file: HeadFile | None, sensors: SensorFile, registration: Registration | None, picture: Path, comm: Comm
) -> None:
    from eegmeg_fenicsx.viz.plots import plot_sensors
    from eegmeg_fenicsx.viz.run import SensorLayout

    mesh = None if file is None else file.mesh
    tags, sources = comm.bcast(mesh and (list(mesh.names), tissues.default_sources(mesh)))
    head = distribute(mesh, dict.fromkeys(tags, 1.0), sources, comm)
    head.fiducials, head.frames, head.origin = comm.bcast(file and (file.fiducials, file.frames, file.origin))
    head, placement = coregister(head, sensors, registration, stretch=True)
    layouts = [
        SensorLayout(positions, sensors.names(*kinds), sensors.kinds(*kinds))
        for positions, kinds in (
            (placement.electrodes(sensors), ["eeg"]),
            (placement.coils(sensors), MEG_KINDS),
            (placement.contacts(sensors), CONTACT_KINDS),
        )
        if len(positions)
    ]
    plot_sensors(layouts, head=head, path=picture)
    log.info(f"Wrote {picture}.")
    placement.require_fit()

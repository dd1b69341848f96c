"""Put a file's sensors on a head, and scale a template to them."""

from dataclasses import replace

import basix.ufl
import dolfinx
import numpy as np
import ufl

from eegmeg_fenicsx.anatomy.frames import MESH, UNSCALED
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.compat import cpp_object
from eegmeg_fenicsx.core.parallel import from_root, summed
from eegmeg_fenicsx.head.conductivity import cellwise_function
from eegmeg_fenicsx.head.model import HeadModel
from eegmeg_fenicsx.io.reading import concerning
from eegmeg_fenicsx.io.sensors.sensor_files import MEG_KINDS, SensorFile, listed
from eegmeg_fenicsx.io.sensors.transforms import Registration
from eegmeg_fenicsx.pipeline.forward.fit_checks import (
    find_doubt,
    find_fault,
    find_strays,
    least_doubt,
    report,
)
from eegmeg_fenicsx.pipeline.forward.landmarks import BY_AXES
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions
from eegmeg_fenicsx.pipeline.forward.placement import Placement, Target
from eegmeg_fenicsx.pipeline.forward.routes import TEMPLATE_REMEDY, Routes, require_route
from eegmeg_fenicsx.pipeline.forward.sensor_source import SensorSource, registration_of, sensors_of


def place_sensors(
    head: HeadModel, source: SensorSource, options: ForwardOptions
) -> tuple[HeadModel, SensorFile, Placement]:
    """Read sensors and place them as `eegmeg forward` does. A template comes back scaled. Collective."""
    sensors, registration = from_root(
        head.comm, lambda: (sensors_of(source, options), registration_of(options))
    )
    require_route(sensors, registration, head.frames, head.fiducials)
    head, placement = coregister(head, sensors, registration, stretch=True)
    return head, sensors, placement


def coregister(
    head: HeadModel, sensors: SensorFile, registration: Registration | None, *, stretch: bool
) -> tuple[HeadModel, Placement]:
    """Place the sensors and report their distances. With `stretch`, a template is scaled to them. Collective.

    Misaligned sensors are returned with their fault.
    """
    target = Target(head.scalp, _middle(head), head.fiducials, head.frames, head.origin, len(head.tags) > 2)
    with concerning(sensors.label):
        placement = from_root(head.comm, lambda: _place(target, sensors, registration, stretch))
    if (placement.head_scales != 1).any():
        head = _scaled(head, placement.head_scales)
    return head, replace(placement, head_scales=target.scales * placement.head_scales)


def _place(
    target: Target, sensors: SensorFile, registration: Registration | None, stretch: bool
) -> Placement:
    placement = replace(Routes(target, sensors, stretch).place(registration), idealized=sensors.idealized)
    placement = replace(placement, doubt=placement.doubt.at_least(least_doubt(target, sensors, placement)))
    if strays := find_strays(target, sensors, placement):
        kept = sensors.without(strays)
        if find_fault(target, kept, placement) is None:
            warn(f"{sensors.label}: left out, for a position far from the scalp: {listed(strays)}.")
            sensors, placement = kept, replace(placement, left_out=strays)
    fault = placement.fault or find_fault(target, sensors, placement)
    report(target, sensors, placement)
    if fault is None:
        return placement
    remedy = _remedy(target, sensors, registration, placement)
    if not target.has_scalp and sensors.names(*MEG_KINDS) and sensors.names("eeg"):
        remedy += " For a head without its scalp, use --only meg."
    return replace(
        placement, fault=f"{sensors.label}, placed {placement.how}, does not fit the head: {fault}. {remedy}"
    )


def _remedy(
    target: Target, sensors: SensorFile, registration: Registration | None, placement: Placement
) -> str:
    if placement.caution is not None and placement.how != BY_AXES:
        return placement.caution
    if sensors.in_a_dewar and np.allclose(sensors.info["dev_head_t"]["trans"], np.eye(4)):
        return "Its head position is the identity, so it was not measured. Give a run in which it was."
    if registration is not None and registration.matrix is not None:
        if target.is_set_by_fiducials:
            return "The head's frame is set by its fiducials, so try without --trans."
        inverse = Placement(np.linalg.inv(placement.head_to_mesh), "")
        if not (find_fault(target, sensors, inverse) or find_doubt(target, sensors, inverse)):
            return f"Its inverse fits, so {registration.label} is the wrong way round: invert its matrix."
        if target.is_template:
            return TEMPLATE_REMEDY
        if not sensors.idealized:
            return f"Check that the head, the sensors and {registration.label} belong together."
    if sensors.idealized and placement.cap is None:
        return "Give --trans with the head's three fiducials, and the montage is fitted to the head."
    if target.is_template or sensors.idealized:
        return "Check the sensors' axes, names and fiducials with eegmeg check."
    return "Check that both belong to one person, and give the right transform with --trans."


def _middle(head: HeadModel) -> Floats:
    """Return the centre of mass of the tissues that hold sources."""
    cells = head.source_cells()
    volumes = head.cell_volumes(cells)
    weights = np.bincount(head.cells[cells].ravel(), np.repeat(volumes / 4, 4), len(head.points))
    moments = summed(head.comm, np.append(weights @ head.points, volumes.sum()))
    return moments[:3] / moments[3]


def _scaled(head: HeadModel, scales: Floats) -> HeadModel:
    """Return a head with the same cells on the same ranks, and frames that lead back to the unscaled one."""
    old = head.mesh.geometry
    geometry = dolfinx.mesh.create_geometry(
        old.index_map(), old.dofmaps[0], old.cmaps[0], scales * old.x, old.input_global_indices
    )
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    parts = cpp_object(head.mesh.topology), cpp_object(geometry)
    mesh = dolfinx.mesh.Mesh(type(cpp_object(head.mesh))(head.comm, *parts), domain)
    by_cell = None in head.constant_conductivity().values()
    conductivity = cellwise_function(mesh, head.cell_conductivity) if by_cell else head.conductivity
    scaled = HeadModel(mesh, head.cell_tags, conductivity, head.source_tags, names=head.names)
    scaled.fiducials = None if head.fiducials is None else scales * head.fiducials
    frames = head.frames if UNSCALED in head.frames.known else head.frames.linked(UNSCALED, np.eye(4))
    scaled.frames, scaled.origin = frames.moved(np.diag([*scales, 1]), MESH), head.origin
    return scaled

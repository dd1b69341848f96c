"""Measure, judge and report how placed sensors sit on a head. Nothing here communicates."""

import numpy as np

from eegmeg_fenicsx.core.arrays import transformed
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.head.proximity import nearest_points
from eegmeg_fenicsx.io.sensors.sensor_files import MEG_KINDS, SensorFile, listed
from eegmeg_fenicsx.pipeline.forward.placement import BY_CONVENTION, GUESSED, Doubt, Placement, Target
from eegmeg_fenicsx.sensors import alignment
from eegmeg_fenicsx.sensors.alignment import ENOUGH_FOR_A_SHIFT

ON_THE_SCALP = 0.005  # points this close on average were made for the head as it is
_ODD_PROPORTIONS = 1.25  # over five deviations between two axes of real heads
_OTHER_FIDUCIALS = 0.020  # on average; other conventions for the ears stay within it
_ESTIMATED = 0.008  # how much farther a head's fiducials may lie if nobody marked them
_LOOSE_SHAPE = 0.008  # more than hair and a cap explain
_HEAD_RADIUS = 0.08


def misfit(target: Target, sensors: SensorFile, placement: Placement) -> float:
    """Return the mean distance from the scalp of what should lie on it, or else how uneven the helmet is."""
    scalp = target.scaled(placement.head_scales).scalp
    points = np.vstack(
        [placement.electrodes(sensors), transformed(placement.head_to_mesh, sensors.head_shape())]
    )
    if not len(points) and sensors.fiducials is not None and target.has_scalp:
        points = transformed(placement.head_to_mesh, sensors.fiducials)
    if len(points):
        return float(np.abs(alignment.heights(scalp, points)).mean())
    coils = placement.coils(sensors)
    return float(np.std(alignment.heights(scalp, coils))) if len(coils) else 0.0


def find_fault(target: Target, sensors: SensorFile, placement: Placement) -> str | None:
    """Say why the sensors are clearly misplaced, or return None."""
    scalp, fault = target.scaled(placement.head_scales).scalp, None
    if names := sensors.names("eeg"):
        # The file's own positions, since those of a standard cap would hide that it is mirrored.
        written = transformed(placement.head_to_mesh, sensors.positions("eeg"))
        fault = alignment.naming_fault(written, names, upright=target.is_upright)
        fault = fault or alignment.electrode_fault(scalp, placement.electrodes(sensors), names)
    elif target.has_scalp:
        fault = alignment.head_shape_fault(scalp, transformed(placement.head_to_mesh, sensors.head_shape()))
    if names := sensors.names(*MEG_KINDS):
        fault = fault or alignment.coil_fault(scalp, placement.coils(sensors), names)
    return fault


def find_strays(target: Target, sensors: SensorFile, placement: Placement) -> tuple[str, ...]:
    """Return a recording's few wrong electrodes. Unlike a table's, the user cannot easily remove them."""
    if sensors.origin != "recording" or placement.cap is not None or not (names := sensors.names("eeg")):
        return ()
    scalp = target.scaled(placement.head_scales).scalp
    return tuple(np.array(names)[alignment.strays(scalp, placement.electrodes(sensors))].tolist())


def find_doubt(target: Target, sensors: SensorFile, placement: Placement) -> str | None:
    """Say why sensors that were placed without a fit may be misplaced, or return None."""
    if not target.has_scalp or (sensors.idealized and not target.is_template):
        return None
    scalp, matrix = target.scalp, placement.head_to_mesh
    shape = transformed(matrix, sensors.head_shape())
    points = placement.electrodes(sensors) if len(sensors.names("eeg")) >= ENOUGH_FOR_A_SHIFT else shape
    if len(points) >= ENOUGH_FOR_A_SHIFT and (shift := alignment.doubtful_shift(scalp, points)):
        return f"its points are off the scalp, and {shift}"
    if len(shape) >= ENOUGH_FOR_A_SHIFT:
        gap = np.median(np.abs(alignment.heights(scalp, shape)))
        if gap > _LOOSE_SHAPE:
            return f"its head shape lies a median of {1e3 * gap:.0f} mm from the scalp"
    if sensors.fiducials is None:
        return None
    own = transformed(matrix, sensors.fiducials)
    nearest = nearest_points(scalp, own)[0] if target.fiducials is None else target.fiducials
    gap = np.linalg.norm(own - nearest, axis=1).mean()
    most = _OTHER_FIDUCIALS + _ESTIMATED * target.origin.estimated_fiducials
    return f"its fiducials lie {1e3 * gap:.0f} mm from the head's" if gap > most else None


def least_doubt(target: Target, sensors: SensorFile, placement: Placement) -> Doubt:
    """Return what limits a placement, however well its own points agree."""
    # Three deviations span the worst of the head's coils.
    doubt = Doubt(sensors.coil_misfit / 3, sensors.coil_misfit / 3 / _HEAD_RADIUS)
    if sensors.idealized and target.origin.kind != "unknown":
        doubt = doubt.at_least(BY_CONVENTION)
    return doubt.at_least(GUESSED) if _has_odd_proportions(placement) or target.origin.poor_fit else doubt


def _has_odd_proportions(placement: Placement) -> bool:
    return bool(placement.head_scales.max() > _ODD_PROPORTIONS * placement.head_scales.min())


def report(target: Target, sensors: SensorFile, placement: Placement) -> None:
    scalp, doubt = target.scaled(placement.head_scales).scalp, placement.doubt
    log.info(
        f"Sensors of {sensors.label} placed {placement.how}, to about {1e3 * doubt.shift:.0f} mm and "
        f"{np.degrees(doubt.turn):.1f}° along each axis."
    )
    for what, scales in (("template", placement.head_scales), ("montage", placement.cap_scales)):
        if np.abs(scales - 1).max() > 1e-3:
            log.info("The {} was scaled by {:.3f}, {:.3f} and {:.3f} along x, y and z.".format(what, *scales))
    if _has_odd_proportions(placement):
        warn(f"The points of {sensors.label} do not have a head's proportions. Check how they were made.")
    if placement.caution is not None:
        warn(placement.caution)
    if names := sensors.names("eeg"):
        distances = alignment.heights(scalp, placement.electrodes(sensors))
        log.info(f"{len(names)} electrodes, to be projected, lie {alignment.describe(distances, names)}.")
        far = np.array(names)[np.abs(distances) > alignment.USUAL_DISTANCE].tolist()
        if far and (placement.cap_scales == 1).all():  # a standard net's rim never fits
            warn(f"Unusually far from the scalp: {listed(far)}.")
    if names := sensors.names(*MEG_KINDS):
        above = 1e3 * alignment.heights(scalp, placement.coils(sensors))
        log.info(f"{len(names)} MEG sensors lie {above.min():.0f} to {above.max():.0f} mm from the scalp.")

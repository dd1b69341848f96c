"""The sensors and the transform that the options name."""

import mne

from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.sensors.sensor_files import SensorFile, from_info, read_sensors
from eegmeg_fenicsx.io.sensors.transforms import Registration, read_registration
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions

type SensorSource = PathLike | mne.Info | SensorFile


def sensors_of(source: SensorSource, options: ForwardOptions) -> SensorFile:
    """Read a file, make a montage, or take an Info's channels. Not collective."""
    if isinstance(source, SensorFile):
        return source
    if isinstance(source, mne.Info):
        return from_info(source, "info", options.only)
    return read_sensors(
        source, options.sensor_unit, options.only, positions=options.positions, markers=options.markers
    )


def registration_of(options: ForwardOptions) -> Registration | None:
    return None if options.trans is None else read_registration(options.trans)

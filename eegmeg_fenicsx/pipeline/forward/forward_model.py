"""From a head, sensors and sources to a lead field: the one path of the command and of Python."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import mne
import numpy as np

from eegmeg_fenicsx.core.cautions import collected
from eegmeg_fenicsx.core.parallel import Comm, from_root, on_root, or_world
from eegmeg_fenicsx.forward.transfer import compute_lead_field
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.head.model import HeadModel
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.reading import concerning
from eegmeg_fenicsx.io.results import source_spaces
from eegmeg_fenicsx.io.results.lead_frames import placed_in_mesh
from eegmeg_fenicsx.io.results.mne_forward import describe_sensors, require_forward_fits, to_forward
from eegmeg_fenicsx.io.results.volume_space import tied_to_anatomy
from eegmeg_fenicsx.io.sensors.sensor_files import SensorFile
from eegmeg_fenicsx.io.sensors.transforms import read_registration
from eegmeg_fenicsx.lead_field import LeadField
from eegmeg_fenicsx.pipeline.forward.coregistration import coregister, place_sensors
from eegmeg_fenicsx.pipeline.forward.options import DEFAULT_TOLERANCE, ForwardOptions
from eegmeg_fenicsx.pipeline.forward.placement import Placement
from eegmeg_fenicsx.pipeline.forward.sensor_groups import SensorGroups
from eegmeg_fenicsx.pipeline.forward.sensor_source import sensors_of
from eegmeg_fenicsx.pipeline.forward.sources import make_sources
from eegmeg_fenicsx.pipeline.heads.opening import is_template
from eegmeg_fenicsx.pipeline.heads.read import read_head


@dataclass(frozen=True, eq=False)
class ForwardModel:
    """A lead field with its scalp and source spaces, all in the mesh's frame, and its channels."""

    lead: LeadField
    scalp: Surface
    spaces: mne.SourceSpaces
    info: mne.Info

    def with_metadata(self, **more: Any) -> Self:
        return replace(self, lead=replace(self.lead, metadata={**self.lead.metadata, **more}))

    def to_forward(self, dtype: type = np.float64) -> mne.Forward | None:
        """Gather the model on rank 0, in the head frame."""
        lead = self.lead
        spaces = on_root(
            lead.comm, lambda: tied_to_anatomy(self.spaces, lead.frames, lead.metadata["origin"]["mri"])
        )
        return to_forward(lead, self.info, spaces or self.spaces, dtype)


def compute_model(
    head: HeadModel,
    sensors: SensorFile,
    placement: Placement,
    spaces: mne.SourceSpaces | None,
    options: ForwardOptions,
    *,
    as_fif: bool = False,
    skull_slope: bool = False,
) -> ForwardModel:
    """Compute the lead field of placed sensors, for `spaces` or else the sources that `options` choose.

    With `as_fif`, a lead field too large for that format is refused before any solve.
    """
    placement.require_fit()
    sensors = sensors.without(placement.left_out)
    groups = SensorGroups.place(head, sensors, placement, options.radius, options.impedance)
    sources, spaces = make_sources(head, spaces, placement, options)
    if as_fif:
        require_forward_fits(
            len(sensors.info["chs"]) * len(sources.positions) * sources.components, head.comm
        )
    with concerning(sensors.label):
        lead = compute_lead_field(
            head,
            groups.groups,
            sources,
            options.degree,
            petsc_options=options.petsc_options,
            skull_slope=skull_slope,
        )
    described = describe_sensors(sensors.info) | {
        "source_space": source_spaces.describe(spaces),
        "alignment": placement.to_json(),
        "on_scalp": dict(zip(sensors.names("eeg"), placement.electrodes(sensors).tolist(), strict=True)),
        "has_normals": sources.components == 3 and sources.orientations is not None,
    }
    lead = replace(groups.in_file_order(lead), metadata={**lead.metadata, **described})
    return ForwardModel(placed_in_mesh(lead, placement.head_to_mesh), head.scalp, spaces, sensors.info)


def make_forward(
    info: mne.Info | PathLike,
    trans: mne.Transform | PathLike | None,
    src: mne.SourceSpaces | PathLike | float | None,
    head: HeadModel,
    *,
    meg: bool = True,
    eeg: bool = True,
    degree: int = 1,
    radius: float | None = None,
    impedance: float | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    petsc_options: Mapping[str, Any] | None = None,
) -> mne.Forward:
    """Stand in for `mne.make_forward_solution`, with a head in place of the BEM. Every rank gets the Forward.

    Args:
        info: The recording's Info, or any file or montage name that `eegmeg forward --sensors` takes.
        trans: Between MNE's head frame and the mesh's, in either direction. With None, a head that
            has fiducials, such as a template, is aligned by them. Any other is taken to be in the head
            frame, with a warning if its files say otherwise.
        src: Source spaces or their file, a grid's spacing in metres, or None for Raviart–Thomas sources.
        head: The head.
        meg: Whether to include the MEG channels.
        eeg: Whether to include the EEG channels. They get the average reference.
        degree: 1 or 2, of the potential's elements.
        radius: Of the electrodes, in metres. By default 5 mm, or less where they would overlap.
        impedance: Of the electrodes, in ohms; 5,000 by default.
        tolerance: Metres. Sources outside the source tissue by at most this are moved in; farther ones
            are an error. None is dropped.
        petsc_options: For the solver.
    """
    if not (meg or eeg):
        raise ValueError("meg and eeg are both False, which leaves no channel.")
    spaces, grid = None, None
    if isinstance(src, str | os.PathLike):
        spaces = from_root(head.comm, partial(source_spaces.read_source_spaces, src))
    elif isinstance(src, mne.SourceSpaces):
        spaces = src
    elif src is not None:
        grid = float(src)
    options = ForwardOptions(
        only=None if meg and eeg else "meg" if meg else "eeg",
        grid=grid,
        degree=degree,
        radius=radius,
        impedance=impedance,
        tolerance=tolerance,
        petsc_options=petsc_options,
    )
    with collected() as said:
        sensors = from_root(head.comm, lambda: sensors_of(info, options).for_mne_forward())
        registration = None if trans is None else from_root(head.comm, lambda: read_registration(trans))
        head, placement = coregister(head, sensors, registration, stretch=False)
        model = compute_model(head, sensors, placement, spaces, options)
    forward = head.comm.bcast(model.with_metadata(warnings=said).to_forward())
    forward["_orig_sol"] = forward["_orig_sol"].copy()
    return forward


def fit_template(
    info: mne.Info | PathLike,
    *,
    size: float | None = None,
    template: str = "template",
    comm: Comm | None = None,
) -> tuple[HeadModel, mne.Transform]:
    """Scale a template to a person's fiducials, electrodes and head shape, as far as they support.

    Returns the head and the transform to its frame, for `make_forward`. A standard montage says nothing of
    the person, so it is fitted to the template instead. `template` is "template" or "mni152".
    """
    if not is_template([template]):
        raise ValueError(f'template must be "template" or "mni152", not {template!r}.')
    standard = read_head(template, size=size, comm=or_world(comm))
    head, _, placement = place_sensors(standard, info, ForwardOptions())
    placement.require_fit()
    return head, mne.Transform("head", "mri", placement.head_to_mesh)

"""The lead field of a run: the user's own, one from the cache, or a new one."""

import os
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import cast

import mne
import numpy as np

from eegmeg_fenicsx.core.arrays import transformed
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.parallel import Comm, from_root, on_root
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.head.tissues import layer_tags
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.recordings.recording import Recording
from eegmeg_fenicsx.io.results.lead_field_file import read_lead_field, read_scalp, write_lead_field
from eegmeg_fenicsx.io.results.lead_frames import head_to_mesh, with_mri
from eegmeg_fenicsx.io.results.mne_forward import from_forward
from eegmeg_fenicsx.io.sensors.sensor_files import MEG_KINDS, SensorFile, from_recording
from eegmeg_fenicsx.lead_field import LeadField
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions

_ALSO_WITHOUT_A_HEAD = ("mri", "only", "positions", "markers", "sensor_unit")


def refuse_unused(head: object, options: ForwardOptions) -> None:
    """Refuse the options that a lead field which is made already cannot follow. Not collective."""
    defaults = ForwardOptions()
    given = ["head"] if head else []
    for name in (field.name for field in fields(options) if field.name not in _ALSO_WITHOUT_A_HEAD):
        if getattr(options, name) != getattr(defaults, name):
            given.append(name.replace("_", "-"))
    if given:
        raise ValueError(
            f"--{given[0]} is for making a lead field, and --lead-field gives one. Leave one out."
        )


def doubt_a_missing_head(options: ForwardOptions) -> None:
    """A person's files do not fit the template that stands in for a head. Not collective."""
    remedy = "Give that head with --head. If it does belong to the template, give --head mni152."
    if options.mri is not None:
        raise ValueError(f"--mri belongs to a head, and none is given. {remedy}")
    for name, given in (("trans", options.trans), ("sources", options.sources_file())):
        if given is not None and "fsaverage" not in str(given):
            warn(f"--{name} belongs to a head, and none is given, so it acts on the template. {remedy}")


def given_lead_field(
    given: PathLike | mne.Forward | LeadField, mri: str | None, comm: Comm
) -> tuple[LeadField, Surface | None]:
    """Return a user's lead field, and its scalp in the mesh's frame if its file has one."""
    scalp = None
    if isinstance(given, str | os.PathLike):
        lead, scalp = _stored(Path(given), comm)
    else:
        lead = given if isinstance(given, LeadField) else from_forward(given, comm)
    for message in lead.metadata.get("warnings", ()):
        warn(message)
    return lead if mri is None else _registered(with_mri(lead, mri, scalp), mri), scalp


def _registered(lead: LeadField, mri: str) -> LeadField:
    """Let the MRI's brain give the way to MNI, unless the lead field's head has done so."""
    from eegmeg_fenicsx.io.heads.subject import subject_of
    from eegmeg_fenicsx.pipeline.heads.to_mni import checked, is_settled, registered

    frames = lead.frames
    if is_settled(frames) or (lead.metadata.get("origin") or {}).get("kind") == "template":
        return lead
    found = from_root(lead.comm, lambda: checked(frames, registered(frames, None, mri), subject_of(mri)))
    return replace(lead, metadata={**lead.metadata, "frames": found.to_json()})


def cached_lead_field(
    head: Sequence[str],
    recording: Recording | None,
    options: ForwardOptions,
    before_solving: Callable[[SensorFile], None],
    comm: Comm,
    *,
    for_sampling: bool = False,
) -> tuple[LeadField, Surface | None]:
    """Return the lead field for rank 0's recording, and the scalp. A broken cache only costs time.

    Rank 0 calls `before_solving` if the lead field has to be made. One `for_sampling` has the skull's slope
    where EEG and MEG together can tell its conductivity.
    """
    from eegmeg_fenicsx.pipeline.localize.lead_cache import cache_path, mark_as_used, why_missing

    sensors = from_root(comm, lambda: from_recording(cast(Recording, recording), options.only))
    path = from_root(comm, lambda: cache_path(head, sensors, options))
    with_slope = for_sampling and bool(sensors.names("eeg") and sensors.names(*MEG_KINDS))
    try:
        lead, scalp = _stored(path, comm)
    except (FileNotFoundError, PermissionError):
        reason = on_root(comm, lambda: why_missing(path))
    except (OSError, ValueError):
        reason = f"{path} is damaged or may not be read"
    else:
        has_skull = layer_tags(dict(enumerate(lead.metadata["conductivity"])), "skull")
        is_own = lead.metadata["origin"]["kind"] != "template"
        if not (with_slope and has_skull and is_own and lead.skull_slope is None):
            log.info(f"Lead field: reusing {path}, with {len(lead.positions):,} locations.")
            # Another recording with the same sensors may have made it.
            for message in lead.metadata.get("warnings", ()):
                warn(message.replace(lead.metadata["inputs"]["sensors"], sensors.label))
            on_root(comm, lambda: mark_as_used(path))
            # A result must not depend on which run filled the cache.
            return lead if with_slope else replace(lead, skull_slope=None), scalp
        reason = "sampling needs its slope by the skull's conductivity too"
        del lead

    on_root(comm, lambda: before_solving(sensors))
    log.info(f"Lead field: computing it, since {reason}.")
    # Imported here, since DOLFINx takes a second to load.
    from eegmeg_fenicsx.pipeline.forward.from_files import build_forward

    model = build_forward(head, sensors, options, comm, skull_slope=None if with_slope else False)
    inputs = {"head": list(head), "sensors": sensors.label}
    lead = replace(model.lead, metadata={**model.lead.metadata, "inputs": inputs})
    # An input that changed meanwhile may have been read in either state.
    if from_root(comm, lambda: cache_path(head, sensors, options)) == path:
        try:
            write_lead_field(path, lead, model.scalp)
        except OSError as error:
            log.info(f"The lead field is not kept for the next run. {error}")
        else:
            log.info(f"Lead field: kept for the next run as {path}.")
            on_root(comm, lambda: mark_as_used(path))
    return lead, model.scalp


def scalp_around(lead: LeadField, scalp: Surface | None) -> Surface | None:
    """Move a scalp from the mesh's frame to that of a lead field in the head frame. Not collective."""
    if scalp is None:
        return None
    return replace(scalp, points=transformed(np.linalg.inv(head_to_mesh(lead)), scalp.points))


def _stored(path: Path, comm: Comm) -> tuple[LeadField, Surface | None]:
    return read_lead_field(path, comm=comm), from_root(comm, lambda: read_scalp(path, np.eye(4)))

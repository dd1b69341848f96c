"""The arguments that `localize`, `area_signals` and `study` share. Nothing here communicates."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eegmeg_fenicsx.io.recordings.recording import Recording, open_recording
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions, parse_conductivities
from eegmeg_fenicsx.pipeline.localize.lead_fields import refuse_unused

DEFAULT_HEAD = "mni152"


def forward_options(given: dict[str, Any], function: str = "localize") -> ForwardOptions:
    if unknown := given.keys() - vars(ForwardOptions()).keys():
        raise TypeError(f"{function} has no option '{min(unknown)}'. See help({function}).")
    options = ForwardOptions(**{name: os.fspath(it) if is_path(it) else it for name, it in given.items()})
    conductivity = given.get("conductivity") or {}
    if not isinstance(conductivity, Mapping):  # the command's text, once or repeated
        conductivity = parse_conductivities(",".join(map(str, as_list(conductivity))))
    labels = given.get("labels")
    return replace(
        options,
        conductivity=conductivity,
        labels=",".join(map(str, as_list(labels))) if is_list(labels) else labels,
        markers=tuple(map(os.fspath, as_list(options.markers))),
        source_tissue=tuple(as_list(options.source_tissue)),
    )


def chosen_heads(head: Any, lead_field: Any, options: ForwardOptions) -> list[str]:
    """Return the head's files, or a template's name. There are none beside a lead field."""
    if not all(map(is_path, as_list(head))):
        raise TypeError("head takes files or a template's name. Give a HeadModel's lead field as lead_field.")
    heads = list(map(os.fspath, as_list(head)))
    if lead_field is None:
        return heads or [DEFAULT_HEAD]
    refuse_unused(heads, options)
    return heads


def opened_with(recording: Any, options: ForwardOptions) -> Recording:
    return open_recording(
        recording, positions=options.positions, markers=options.markers, unit=options.sensor_unit
    )


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def is_list(value: object) -> bool:
    return isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)


def as_list(value: Any) -> list[Any]:
    if is_list(value):
        return list(value)
    return [] if value is None else [value]

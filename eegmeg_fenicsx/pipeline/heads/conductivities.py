"""A conductivity for each tissue of a head's file: the user's, the file's or a default. Not collective."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.head import tissues
from eegmeg_fenicsx.head.geometry import TetMesh
from eegmeg_fenicsx.io.heads.head_file import HeadFile
from eegmeg_fenicsx.io.reading import concerning


def require_conductivities(file: HeadFile, conductivity: Mapping[Any, Any] | None) -> None:
    """Refuse an unknown tissue, or one without a value, before a volume is meshed."""
    if file.volume is None:
        return
    names = file.volume.names
    with concerning(*file.paths):
        values = tissues.default_conductivity(names) | tissues.by_tag(conductivity or {}, names)
        _require_values(list(names), values, names)


def with_defaults(
    mesh: TetMesh, given: Mapping[int, Any], defaults: Mapping[int, float]
) -> tuple[TetMesh, dict[int, Any] | None]:
    """Return the conductivity of each tag or, for a mesh with tensors, the mesh with all filled in."""
    values = {**defaults, **given}
    # Files leave the tensors of isotropic tissues at zero.
    own = None if mesh.tensors is None else mesh.tensors.any(axis=(1, 2)) & ~np.isin(mesh.tags, list(given))
    needed = np.unique(mesh.tags if own is None else mesh.tags[~own]).tolist()
    _require_values(needed, values, mesh.names)
    used = (
        f"{name} ({tag}) {values[tag] if tag in needed else 'from the file'}"
        for tag, name in mesh.names.items()
    )
    log.info(f"Conductivity in S/m: {', '.join(used)}.")
    if own is None or mesh.tensors is None or not own.any():
        return mesh, {tag: values[tag] for tag in needed}
    tensors = mesh.tensors.copy()
    for tag in needed:
        tensors[~own & (mesh.tags == tag)] = np.dot(values[tag], np.eye(3))
    return replace(mesh, tensors=tensors), None


def _require_values(needed: Sequence[int], values: Mapping[int, Any], names: Mapping[int, str]) -> None:
    if missing := [tag for tag in needed if tag not in values]:
        keys = (tag if " " in names[tag] else names[tag] for tag in missing)
        raise ValueError(
            f"no conductivity is known for {', '.join(f'{names[tag]} (tag {tag})' for tag in missing)}. "
            f"Give it in S/m, as in --conductivity {','.join(f'{key}=0.33' for key in keys)}."
        )

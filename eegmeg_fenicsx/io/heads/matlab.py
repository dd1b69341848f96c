"""Brainstorm's and FieldTrip's meshes, surfaces and segmentations, in .mat files of any version."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from eegmeg_fenicsx.anatomy.frames import HEAD, MNI, NOSE_FIRST, SCANNER_RAS, Frames
from eegmeg_fenicsx.anatomy.mri import fsaverage_frames
from eegmeg_fenicsx.core import arrays
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.head.geometry import LabelVolume
from eegmeg_fenicsx.head.volumes.maps import most_likely
from eegmeg_fenicsx.io.heads.head_file import ONLY_TETRAHEDRA, HeadFile, checked_mesh, checked_surface
from eegmeg_fenicsx.io.heads.volume_files import whole_numbers
from eegmeg_fenicsx.io.units import METRES

_NODES = ("Vertices", "pos", "pnt")
# FieldTrip's head models keep these beside their surfaces.
_SHARED = ("unit", "coordsys", "cond")
_NO_TISSUES = ("anatomy", "inside", "mask")
_FRAMES = {
    **dict.fromkeys(("ctf", "4d", "bti", "eeglab"), Frames(NOSE_FIRST)),
    **dict.fromkeys(("neuromag", "itab"), Frames(HEAD)),
    **dict.fromkeys(("mni", "mni152"), Frames(MNI, {SCANNER_RAS: np.eye(4)})),
    **dict.fromkeys(("fsaverage", "mni305"), fsaverage_frames()),
    # FieldTrip calls an image "spm" or "acpc" once it is aligned, whatever its size.
    **dict.fromkeys(("scanras", "spm", "acpc"), Frames(SCANNER_RAS)),
}


def read_matlab(path: Path) -> HeadFile:
    from pymatreader import read_mat

    structs = list(_structs(read_mat(path)))
    meshes = [struct for struct in structs if struct.keys() & {"Elements", "tet", "hex"}]
    if len(meshes) > 1:
        raise ValueError(f"it holds {len(meshes)} meshes, and must hold one")
    if meshes:
        return _mesh(meshes[0])
    surfaces = [part for struct in structs if struct.keys() & {"Faces", "tri"} for part in _elements(struct)]
    if surfaces:
        return _surfaces(surfaces, path)
    if volumes := [struct for struct in structs if "transform" in struct]:
        return _segmentation(volumes)
    raise ValueError(
        "it has neither Brainstorm's Vertices and Elements, nor FieldTrip's pos and tet, or dim and transform"
    )


def _structs(value: Any) -> Iterator[dict[str, Any]]:
    """Find the structs with nodes or voxels, under whatever variable they were saved."""
    if isinstance(value, dict) and (value.keys() & set(_NODES) or {"dim", "transform"} <= value.keys()):
        yield value
    elif isinstance(value, dict):
        shared = {key: value[key] for key in _SHARED if key in value}
        for key, item in value.items():
            if key != "cfg":  # FieldTrip's history holds copies of earlier inputs
                yield from ({"shared": shared} | struct for struct in _structs(item))
    elif isinstance(value, list):
        for item in value:
            yield from _structs(item)


def _elements(struct: dict[str, Any]) -> list[dict[str, Any]]:
    """Split a struct array, which pymatreader gives as a list for each field."""
    nodes = _field(struct, *_NODES)
    if not isinstance(nodes, list):
        return [struct]
    lists = {key: values for key, values in struct.items() if key != "shared"}
    return [struct | {key: values[index] for key, values in lists.items()} for index in range(len(nodes))]


def _field(struct: dict[str, Any], *names: str) -> Any:
    values = (each.get(name) for each in (struct, struct.get("shared", {})) for name in names)
    return next(filter(_filled, values), None)


def _filled(value: Any) -> bool:
    return bool(len(value) if isinstance(value, list | str) else value is not None and np.size(value))


def _unit(struct: dict[str, Any]) -> str | None:
    unit = _field(struct, "unit")
    return unit if isinstance(unit, str) and unit in METRES else None


def _located(struct: dict[str, Any], **content: Any) -> HeadFile:
    """Add a struct's unit and frame to what was read from it. Brainstorm's frame is always CTF's."""
    system = "ctf" if "Vertices" in struct else str(_field(struct, "coordsys")).lower()
    frames = _FRAMES.get(system, Frames())
    upright = system in _FRAMES or system in ("ras", "acpc", "tal")
    axes = "ALS" if frames.own == NOSE_FIRST or system == "als" else "RAS" if upright else None
    return HeadFile(**content, unit=_unit(struct), axes=axes, frames=frames)


def _surfaces(parts: list[dict[str, Any]], path: Path) -> HeadFile:
    names = [f"surface {number + 1} of {path}" for number in range(len(parts))] if parts[1:] else [str(path)]
    surfaces = tuple(
        checked_surface(_field(part, *_NODES), _field(part, "Faces", "tri"), name, 1)
        for part, name in zip(parts, names, strict=True)
    )
    conductivity = {}
    if (values := _field(parts[0], "cond")) is not None:
        values = np.ravel(values).astype(float)
        if len(values) != len(surfaces):
            raise ValueError(f"it has {len(values)} values in cond for {len(surfaces)} surfaces")
        inside_first = np.argsort([abs(surface.volume()) for surface in surfaces])
        conductivity = dict(enumerate(values[inside_first].tolist(), 1))
    return _located(parts[0], surfaces=surfaces, conductivity=conductivity)


def _segmentation(structs: list[dict[str, Any]]) -> HeadFile:
    """Read numbers with their names, in fields such as tissue and tissuelabel, or a map for each tissue."""
    found = [(struct, fields) for struct in structs if (fields := _tissue_fields(struct))]
    if len(found) != 1:
        raise ValueError(f"it holds {len(found)} segmentations, and must hold one, as from ft_volumesegment")
    ((struct, fields),) = found
    if indexed := [name for name in fields if f"{name}label" in struct]:
        labels = whole_numbers(fields[indexed[0]])
        names = {n: str(name).strip() for n, name in enumerate(np.ravel(struct[f"{indexed[0]}label"]), 1)}
    elif len(fields) == 1 and (only := next(iter(fields))) in ("tissue", "seg"):
        labels, names = whole_numbers(fields[only]), {}
    else:
        labels, names = most_likely(list(fields.values()), list(fields))
    affine = arrays.finite(struct["transform"], "its transform").reshape(4, 4).copy()
    affine[:3, 3] += affine[:3, :3].sum(axis=1)  # MATLAB counts voxels from 1
    return _located(struct, volume=LabelVolume(labels, affine, names))


def _tissue_fields(struct: dict[str, Any]) -> dict[str, Any]:
    shape = tuple(np.ravel(struct["dim"]).astype(int))
    return {
        name: values.astype(np.uint8) if values.dtype == bool else values
        for name, values in struct.items()
        if isinstance(values, np.ndarray) and values.shape == shape and name not in _NO_TISSUES
    }


def _mesh(struct: dict[str, Any]) -> HeadFile:
    cells = _field(struct, "Elements", "tet")
    if "hex" in struct or np.shape(cells)[-1:] == (8,):
        raise ValueError(ONLY_TETRAHEDRA)
    if (tags := _field(struct, "Tissue", "tissue", "labels")) is None:
        raise ValueError("its mesh has no Tissue or tissue field")
    first = 0 if np.min(tags) == 0 else 1
    labels, values = _field(struct, "TissueLabels", "tissuelabel"), _field(struct, "cond")
    names = (
        {} if labels is None else {tag: str(name).strip() for tag, name in enumerate(np.ravel(labels), first)}
    )
    conductivity = {} if values is None else dict(enumerate(np.ravel(values).astype(float).tolist(), first))
    tensors = None if (packed := _field(struct, "Tensors")) is None else _tensors(np.atleast_2d(packed))
    mesh = checked_mesh(_field(struct, *_NODES), cells, tags, names, tensors, first=1)
    return _located(struct, mesh=mesh, conductivity=conductivity)


def _tensors(packed: Floats) -> Floats:
    """Unpack Brainstorm's rows of three eigenvectors and their three eigenvalues."""
    if packed.shape[1] != 12:
        raise ValueError(f"its Tensors have {packed.shape[1]} columns, not 12")
    vectors = packed[:, :9].reshape(-1, 3, 3).astype(np.float64)
    return vectors.mT @ (packed[:, 9:, None] * vectors)

"""Estimates and posteriors in our HDF5."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import h5py
import numpy as np

from eegmeg_fenicsx.anatomy.frames import HEAD
from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.core.parallel import Comm, collectively, create_vec, or_world, share
from eegmeg_fenicsx.inverse.results import Artefact, Estimate, Posterior, Result, Source
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.results.hdf5 import open_hdf5, read_metadata, write_hdf5
from eegmeg_fenicsx.io.results.lead_frames import stored_frames

_KINDS: dict[str, type[Estimate | Posterior]] = {"estimate": Estimate, "posterior": Posterior}
_VEC_UNITS = {
    "alpha": "A·m",
    "theta": "(A·m)²",
    "mean": "A·m",
    "variance": "(A·m)²",
    "theta_mean": "(A·m)²",
    "activity": "1",
}
_NUMBERS_BY_NAME = ("traces", "rhat", "ess")


def write_result(path: PathLike, result: Result, metadata: Mapping[str, Any]) -> None:
    """Write each Vec with a row for each location, each other array as it is, and the rest as metadata."""
    locations = len(result.positions)
    whole: dict[str, Any] = {}
    split, plain = {}, {}
    for name, value in ((field.name, getattr(result, field.name)) for field in fields(result)):
        if isinstance(value, PETSc.Vec):
            split[name] = value.array_r.reshape(-1, value.size // locations)
        elif isinstance(value, np.ndarray):
            whole[name] = value
        elif name in _NUMBERS_BY_NAME:
            whole |= {f"{name}/{key}": item for key, item in value.items()}
        elif name == "sources":
            whole |= {
                f"sources/{n}/{key}": item
                for n, source in enumerate(value)
                for key, item in vars(source).items()
            }
        elif name == "leading":
            whole |= {f"leading/{key}": item for key, item in (vars(value) if value else {}).items()}
        elif name == "artefacts":
            plain[name] = [vars(artefact) for artefact in value]
        elif name != "frames":
            plain[name] = value
    frame = "head" if result.frames.own == HEAD else "mesh"
    write_hdf5(
        path,
        "posterior" if isinstance(result, Posterior) else "estimate",
        result.currents.comm.tompi4py(),
        whole=whole,
        split=split,
        units={"positions": "m", **_VEC_UNITS},
        metadata={"frame": frame, **metadata, "frames": result.frames.to_json(), "result": plain},
    )


def read_result(path: PathLike, *, comm: Comm | None = None) -> Estimate | Posterior:
    """Read an estimate or a posterior that `save` or `eegmeg localize` wrote on any number of ranks."""
    comm = or_world(comm)
    with collectively(comm), open_hdf5(path, *_KINDS) as file:
        kind, metadata = _KINDS[file.attrs["content"]], read_metadata(file)
        values = metadata["result"] | {"frames": stored_frames(metadata)}
        mine = share(len(file["positions"]), comm)
        local = {name: file[name][mine] for name in _VEC_UNITS if name in file}
        values |= {name: _loaded(item) for name, item in file.items() if name not in local}
        values["warnings"] = tuple(values.get("warnings", ()))
        values["artefacts"] = tuple(Artefact(**each) for each in values.get("artefacts", ()))
        values["leading"] = Source(**values["leading"]) if "leading" in values else None
        if kind is Posterior:
            numbered = values.get("sources", {})
            values["sources"] = tuple(Source(**numbered[key]) for key in sorted(numbered, key=int))
            values = {name: {} for name in _NUMBERS_BY_NAME} | values
    return kind(**values, **{name: create_vec(comm, rows) for name, rows in local.items()})


def _loaded(item: h5py.Group | h5py.Dataset) -> Any:
    if isinstance(item, h5py.Group):
        return {name: _loaded(child) for name, child in item.items()}
    return item[()] if item.shape else item[()].item()

"""One result in each format that suits it, and the tables of time courses."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from eegmeg_fenicsx.anatomy.frames import MESH, MNI, SCANNER_RAS
from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.parallel import on_root
from eegmeg_fenicsx.inverse.results import Result
from eegmeg_fenicsx.io.csv_file import write_columns
from eegmeg_fenicsx.io.heads.cortex_surfaces import cortex_spaces
from eegmeg_fenicsx.io.results.nifti import voxels_around, write_mni_nifti, write_nifti
from eegmeg_fenicsx.io.results.paraview import write_points
from eegmeg_fenicsx.io.results.result_file import write_result
from eegmeg_fenicsx.io.results.result_maps import result_maps
from eegmeg_fenicsx.io.results.source_estimates import write_stc
from eegmeg_fenicsx.io.results.source_spaces import find_grid
from eegmeg_fenicsx.pipeline.localize.localization import Localization

TABLES = _COURSES, _AREAS = "time-courses.csv", "areas.csv"
SOURCE_SPACE = "cortex-src.fif"
_VOLUMES = {
    "amplitude": ("", 1e9, "current, root mean square over time, nAm"),
    "activity": ("-activity", 1, "probability that the location is active"),
    "credible_region": ("-regions", 1, "number of the source whose 90% credible region this is"),
    "membership": ("-membership", 1, "probability that the location is a part of a listed source"),
}


def write_result_files(stem: Path, result: Result, stc: Any, metadata: Mapping[str, Any]) -> None:
    """`metadata` go into the HDF5 file. Collective."""
    write_result(stem.with_suffix(".h5"), result, metadata)
    maps = result_maps(result)
    # What the prior leaves where no source is placed looks alike in all people, and would pass for an effect.
    if result.verdict in ("nothing", "unplaced") and not result.settings.get("distributed"):
        maps = {**maps, "amplitude": np.zeros(len(result.positions))}

    def write() -> None:
        write_stc(stem, stc)
        write_points(stem.with_suffix(".vtu"), result.positions, maps)
        _write_on_the_grid(stem, result, maps, metadata.get("area_per_point"))
        if (mni := result.frames.convert(result.positions, MNI)) is not None:
            _write_in_mni(stem, mni, maps)

    on_root(result.currents.comm.tompi4py(), write)


def write_source_space(folder: Path, model: Mapping[str, Any]) -> None:
    """Write the surface source space of `--cortex`, which the user has in no other file. Not collective."""
    space = model.get("source_space") or {}
    if "surfaces" in space:
        try:
            spaces = cortex_spaces(Path(space["surfaces"]), space["vertices"])
        except (OSError, ValueError, IndexError):
            warn(f"No {SOURCE_SPACE}, because the surfaces in {space['surfaces']} are gone or have changed.")
        else:
            spaces.save(folder / SOURCE_SPACE, verbose="error")


def write_courses(folder: Path, found: Localization) -> None:
    """Write the time courses of the sources and of the areas, if there are any. Not collective."""
    times, sources = {"time_ms": 1e3 * found.times}, {}
    for number, course in enumerate((source.course for source in found.sources), 1):
        for ending, values in (("", course.amplitude), ("_lower", course.lower), ("_upper", course.upper)):
            sources[f"source_{number}{ending}_nAm"] = 1e9 * values
    if sources:
        write_columns(folder / _COURSES, times | sources)
    if found.area_courses:
        write_columns(folder / _AREAS, times | {name: 1e9 * it for name, it in found.area_courses.items()})


def _write_on_the_grid(stem: Path, result: Result, maps: Mapping[str, Floats], area: float | None) -> None:
    """The files lie on the MRI where that is known, and else in the frame of the head's files."""
    frames = result.frames
    if (to_mesh := frames.matrix(MESH)) is None:
        to_mesh = np.eye(4)  # a lead field with a single frame
    positions = transformed(to_mesh, result.positions)
    if area is not None and result.orientations is not None:
        grid, nearest = voxels_around(positions, result.orientations.any(axis=1), np.sqrt(area))
        maps = {name: values[nearest] for name, values in maps.items() if name in _VOLUMES}
    elif (own := find_grid(positions)) is not None:
        grid = own
    else:
        return
    space = "aligned"
    if (to_scanner := frames.matrix(SCANNER_RAS)) is not None:
        grid, space = (grid[0], to_scanner @ np.linalg.inv(to_mesh) @ grid[1]), "scanner"
    for name, (ending, factor, description) in _VOLUMES.items():
        if name in maps:
            write_nifti(Path(f"{stem}{ending}.nii.gz"), factor * maps[name], grid, description, space)


def _write_in_mni(stem: Path, mni: Floats, maps: Mapping[str, Floats]) -> None:
    write_mni_nifti(Path(f"{stem}-mni.nii.gz"), 1e9 * maps["amplitude"], mni, "current nearby, nAm")
    if "activity" in maps:
        path = Path(f"{stem}-activity-mni.nii.gz")
        write_mni_nifti(path, maps["activity"], mni, "probability of a source nearby", most=1)

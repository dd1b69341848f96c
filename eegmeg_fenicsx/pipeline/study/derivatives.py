"""The study's folder as a BIDS derivative, and its maps. Nothing here communicates."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from eegmeg_fenicsx import __version__
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.cache import replace_file
from eegmeg_fenicsx.io.atomic import atomic_folder, check_writable
from eegmeg_fenicsx.io.json_file import to_json
from eegmeg_fenicsx.io.results.nifti import write_mni_mean
from eegmeg_fenicsx.pipeline.maps.epoch_map import UNIT, EpochMap
from eegmeg_fenicsx.pipeline.study.design import Design
from eegmeg_fenicsx.pipeline.study.grid import common_grid
from eegmeg_fenicsx.pipeline.study.people import Person, entity

REPORT, SUMMARY, AREAS, PEOPLE, GROUP = "report.html", "summary.json", "areas.csv", "people.csv", "group"
_DESCRIPTION, _MAKER, _SPACE = "dataset_description.json", "eegmeg-fenicsx", "MNI152NLin2009aSym"
_NOT_BIDS = (
    REPORT,
    SUMMARY,
    AREAS,
    PEOPLE,
    GROUP,  # the validator does not heed a final slash
    "localize*",
    "study.json",
    "currents.npz",
    "*_statmap.*",
)


def require_study_folder(folder: Path) -> None:
    """Refuse a folder in which something that is not a study's would be lost."""
    check_writable(folder, folder=True)
    patterns = (_DESCRIPTION, ".bidsignore", REPORT, SUMMARY, AREAS, PEOPLE, GROUP, "sub-*/")
    # Looked for first, since another job of an array may be describing the folder just now.
    present = next((path for pattern in patterns for path in folder.glob(pattern)), None)
    with suppress(OSError, ValueError, LookupError, TypeError):
        if json.loads((folder / _DESCRIPTION).read_text("utf-8"))["GeneratedBy"][0]["Name"] == _MAKER:
            return
    if present:
        raise FileExistsError(
            f"Cannot write a study to {folder}: {present.name} is not from an earlier one, and might be "
            "lost. Choose another folder."
        )


def describe_dataset(folder: Path, roots: Iterable[Path]) -> None:
    """`roots` are the folders that the recordings come from."""
    description: dict[str, Any] = {
        "Name": "Sources of EEG and MEG",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": _MAKER, "Version": __version__}],
    }
    if sources := [{"URL": root.as_uri()} for root in sorted(roots) if (root / _DESCRIPTION).is_file()]:
        description["SourceDatasets"] = sources
    replace_file(folder / _DESCRIPTION, to_json(description, indent=2).encode())
    replace_file(folder / ".bidsignore", "".join(f"{name}\n" for name in _NOT_BIDS).encode())


def descriptions(names: Sequence[str]) -> list[str]:
    """Return a BIDS label for each name. They are numbered if they would be alike."""
    labels = ["".join(word.capitalize() for word in re.findall("[A-Za-z0-9]+", name))[:60] for name in names]
    distinct = all(labels) and len({label.lower() for label in labels}) == len(labels)
    return labels if distinct else [f"{label}{number}" for number, label in enumerate(labels, 1)]


def write_personal_maps(
    folder: Path, person: Person, design: Design, maps: Sequence[Sequence[EpochMap]], has_meg: bool
) -> None:
    """Write each contrast's map, as the mean of the sittings' in `maps`."""
    first, kind = person.recordings[0], "meg" if has_meg else "eeg"
    prefix = "_".join([person.name, *(f"task-{task}" for task in [entity(first, "task")] if task)])
    for earlier in folder.glob(f"[em]eg/*_space-{_SPACE}_desc-*_statmap.*"):
        earlier.unlink()
    names = list(design.contrasts)
    with atomic_folder(folder / kind) as stage:
        for name, label, sittings in zip(names, descriptions(names), zip(*maps, strict=True), strict=True):
            stem, method = f"{prefix}_space-{_SPACE}_desc-{label}_statmap", sittings[0].shown.method
            values = np.concatenate([each.in_window for each in sittings])
            points = np.concatenate([np.asarray(each.mni) for each in sittings])
            write_mni_mean(stage / f"{stem}.nii.gz", values, points, f"{method} map, {UNIT}")
            text = f"The {method} map of {name}, as its root mean square over the window."
            _sidecar(stage / f"{stem}.json", {"Description": text, "Units": UNIT})


def write_group_map(folder: Path, label: str, values: Floats, edges: Floats, about: Mapping[str, Any]) -> str:
    """Write (points, bins) of the common grid, and return the file's name."""
    grid, stem = common_grid(), f"space-{_SPACE}_desc-{label}_statmap"
    volume = np.zeros((*(grid.indices.max(axis=0) + 2), values.shape[1]), np.float32)
    volume[tuple(grid.indices.T)] = values
    image = nibabel.Nifti1Image(volume, np.diag([1e3, 1e3, 1e3, 1]) @ grid.affine)
    image.set_sform(image.affine, "mni")
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4], image.header["toffset"] = edges[1] - edges[0], (edges[0] + edges[1]) / 2
    image.to_filename(folder / f"{stem}.nii.gz")
    _sidecar(folder / f"{stem}.json", {**about, "BinEdges": edges})
    return f"{stem}.nii.gz"


def _sidecar(path: Path, content: Mapping[str, Any]) -> None:
    path.write_text(to_json(content, indent=2) + "\n", "utf-8")

"""The folder that `eegmeg segment` writes."""

import json
from contextlib import suppress
from dataclasses import asdict, fields, replace
from pathlib import Path

import nibabel
import numpy as np

from eegmeg_fenicsx.anatomy.frames import SCANNER_RAS, Frames
from eegmeg_fenicsx.anatomy.origin import Origin
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.heads.head_file import HeadFile
from eegmeg_fenicsx.io.json_file import to_json
from eegmeg_fenicsx.io.reading import FileError, reading
from eegmeg_fenicsx.io.text import read_text

TISSUES, PLACING, PICTURE = "tissues.nii.gz", "head.json", "tissues.png"
_FORMAT = 1


def segmented_folder(path: PathLike) -> Path | None:
    """Return the folder if `path` is one, or is the tissues in one."""
    folder = Path(path).parent if Path(path).name == TISSUES else Path(path)
    return folder if (folder / PLACING).is_file() and (folder / TISSUES).is_file() else None


def t1_of(folder: Path) -> str | None:
    """Return the path of the folder's T1. A damaged record is left to its reader."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return str(json.loads(read_text(folder / PLACING))["origin"]["mri"])
    return None


def write_segmented(folder: Path, head: HeadFile) -> None:
    """Write a head that is in the scanner RAS of its T1."""
    assert head.volume is not None
    image = nibabel.Nifti1Image(head.volume.labels, np.diag([1e3, 1e3, 1e3, 1]) @ head.volume.affine)
    image.set_sform(image.affine, "scanner")
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = "1 white, 2 grey, 3 CSF, 4 skull, 5 scalp"
    image.to_filename(folder / TISSUES)
    placing = {
        "format": _FORMAT,
        "origin": asdict(replace(head.origin, picture=None)),
        "fiducials": head.fiducials,
        "frames": head.frames.to_json(),
    }
    (folder / PLACING).write_text(to_json(placing, indent=1) + "\n", encoding="utf-8")


def with_stored_placing(head: HeadFile, folder: Path) -> HeadFile:
    """Give the folder's tissues, as they were read, their frames, fiducials and origin."""
    with reading(folder / PLACING, "the record of a segmented T1", "Run eegmeg segment again.") as path:
        stored = json.loads(read_text(path))
        if stored["format"] > _FORMAT:
            raise FileError(f"{path} is from a later version of eegmeg-fenicsx. Update it.")
        origin = Origin(
            **{each.name: stored["origin"].get(each.name, each.default) for each in fields(Origin)}
        )
        frames, fiducials = (
            Frames.from_json(stored["frames"]),
            np.array(stored["fiducials"], float).reshape(3, 3),
        )
    if head.frames.own != SCANNER_RAS:
        raise FileError(f"{folder / TISSUES} no longer has the affine of its T1. Run eegmeg segment again.")
    picture = str((folder / PICTURE).absolute())
    return replace(head, frames=frames, fiducials=fiducials, origin=replace(origin, picture=picture))

"""A head from a T1: the job of `eegmeg segment`, and what a T1 means as a head."""

from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from eegmeg_fenicsx.anatomy.frames import SCANNER_RAS, SURFACE_RAS, Frames
from eegmeg_fenicsx.anatomy.mri import fiducials_from_mni
from eegmeg_fenicsx.anatomy.origin import Origin
from eegmeg_fenicsx.anatomy.warp import Warp
from eegmeg_fenicsx.core.cache import cache_folder, cached_arrays, replace_file
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.parallel import Comm, on_root, or_world
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.head.geometry import LabelVolume
from eegmeg_fenicsx.head.volumes.shells import NAMES
from eegmeg_fenicsx.io.atomic import PathLike, atomic_folder, check_writable
from eegmeg_fenicsx.io.heads import segmented
from eegmeg_fenicsx.io.heads.head_file import HeadFile
from eegmeg_fenicsx.io.heads.mri_file import read_geometry
from eegmeg_fenicsx.io.heads.volume_files import read_t1
from eegmeg_fenicsx.io.reading import concerning
from eegmeg_fenicsx.pipeline.heads.placing import absolute, on_the_scalp
from eegmeg_fenicsx.pipeline.heads.to_mni import cache_name

_GOOD_AGREEMENT = 0.86  # sound heads reach 0.89 or more
_COARSE_VOXEL = 0.002


def segment(t1: PathLike, output: PathLike, *, comm: Comm | None = None) -> Path:
    """Find five tissues, the fiducials and the way to MNI152 in a T1. Rank 0 does the work.

    Args:
        t1: A T1-weighted image of the whole head, as NIfTI or .mgz.
        output: The folder for `tissues.nii.gz`, `tissues.png` and `head.json`.
        comm: The communicator; COMM_WORLD by default.

    Returns:
        That folder, which `read_head` and `localize` take as a head.
    """

    def work() -> None:
        check_writable(output, folder=True)
        check_writable(Path(output) / segmented.TISSUES, inputs=[t1])
        head, picture = _segmented(t1)
        with atomic_folder(output) as stage:
            segmented.write_segmented(stage, head)
            (stage / segmented.PICTURE).write_bytes(picture)
        log.info(f"Wrote {output}. Look at {Path(output) / segmented.PICTURE} before you use it as a head.")

    on_root(or_world(comm), work)
    return Path(output)


def t1_head(path: PathLike) -> HeadFile:
    """Return the head in the T1's scanner RAS. Not collective."""
    return _segmented(path)[0]


def warn_of_a_poor_fit(origin: Origin) -> None:
    if origin.poor_fit:
        warn(
            f"The template fits {origin.mri} poorly, as with a large lesion, very wide ventricles or motion. "
            f"Its tissues and MNI positions are in doubt, and regions are wider. Look at {origin.picture}."
        )


def _segmented(path: PathLike) -> tuple[HeadFile, bytes]:
    voxels, affine = read_t1(path)
    name = cache_name("t1", voxels, affine, version("matplotlib"))
    with concerning(path):
        found = cached_arrays(name, lambda: _found(voxels, affine, Path(path).name), compress=True)
    volume, picture = LabelVolume(found["labels"], found["affine"], NAMES), found["picture"].tobytes()
    frames = Frames(SCANNER_RAS, {SURFACE_RAS: np.linalg.inv(read_geometry(path).surface_to_scanner())})
    frames = frames.with_mni(found["to_mni"], Warp(found["shifts"]))
    with suppress(OSError):  # without it the report only lacks a picture
        replace_file(cache_folder() / f"{name}.png", picture)
    origin = Origin(
        "tissues",
        mri=absolute(path),
        estimated_fiducials=True,
        poor_fit=bool(found["agreement"] < _GOOD_AGREEMENT),
        picture=str(cache_folder() / f"{name}.png"),
    )
    sizes = 1e6 * volume.voxel_volume * np.bincount(volume.labels.ravel())
    log.info(
        f"Tissues of {path}: {', '.join(f'{tissue} {sizes[tag]:,.0f} mL' for tag, tissue in NAMES.items())}. "
        f"The template fits with a correlation of {found['agreement']:.2f}."
    )
    if (edge := np.linalg.norm(affine[:3, :3], axis=0).max()) > _COARSE_VOXEL:
        log.info(f"Voxels of {1e3 * edge:.1f} mm give the cortex only roughly.")
    warn_of_a_poor_fit(origin)
    head = HeadFile(volume=volume, unit="m", axes="RAS", frames=frames, origin=origin)
    return replace(head, fiducials=on_the_scalp(fiducials_from_mni(frames), volume)), picture


def _found(voxels: Any, affine: Any, title: str) -> dict[str, Any]:
    from eegmeg_fenicsx.head.t1.images import Image
    from eegmeg_fenicsx.head.t1.segmentation import segment_t1
    from eegmeg_fenicsx.viz.t1_slices import t1_figure

    log.info(f"Segmenting {title}, once.")
    volume, t1, registration = segment_t1(Image(voxels, affine))
    picture = BytesIO()
    t1_figure(volume, t1.values, registration.to_mni).savefig(picture, format="png")
    return {
        "labels": volume.labels,
        "affine": volume.affine,
        "to_mni": registration.to_mni,
        "shifts": registration.warp.shifts,
        "agreement": np.array(registration.agreement),
        "picture": np.frombuffer(picture.getvalue(), np.uint8),
    }

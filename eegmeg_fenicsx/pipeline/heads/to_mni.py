"""A head's way to MNI152: found from its brain, and held against what its files claim. Not collective."""

import hashlib
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from eegmeg_fenicsx.anatomy.frames import MNI, SCANNER_RAS, Frames
from eegmeg_fenicsx.anatomy.mri import MNI305_TO_MNI152, mni_brain_points
from eegmeg_fenicsx.anatomy.warp import Warp
from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.core.cache import cached_arrays
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.head.geometry import LabelVolume
from eegmeg_fenicsx.head.volumes.completeness import has_folded_brain
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.heads.mni_files import read_warp
from eegmeg_fenicsx.io.heads.mri_file import read_brightness
from eegmeg_fenicsx.io.heads.subject import Subject
from eegmeg_fenicsx.io.reading import FileError

# Raise this when the same libraries would give another registration or segmentation.
_RECIPE = 1
# Mean distances over the brain. A sound affine transform lies 3 to 5 mm from a warp.
_FAILED, _OFF_ITS_MRI = 0.008, 0.005
_IN_MNI = 0.004  # between the affine part and the identity; a head that was only turned is a tenth smaller


def cache_name(kind: str, *inputs: Any) -> str:
    digest = hashlib.sha256(repr([_RECIPE, *map(version, ("simpleitk", "nilearn", "mne"))]).encode())
    for array in map(np.asarray, inputs):
        digest.update(f"{array.shape}{array.dtype}{np.isfortran(array)}".encode())
        digest.update(array.ravel("A"))
    return f"{kind}-{digest.hexdigest()[:32]}"


def registered(frames: Frames, brain: LabelVolume | None, mri: PathLike | None) -> Frames | None:
    """Return the frames with the way to MNI that the anatomy gives, or None if it gives none.

    `brain` is in `frames.own`, and has SimNIBS's numbers. The MRI is the second choice.
    """
    if brain is not None and has_folded_brain(brain):
        found = _cached("register_labels", brain.labels, brain.affine)
        if found:
            return frames.with_mni(found["to_mni"], Warp(found["shifts"]))
    if mri is not None and (to_scanner := frames.matrix(SCANNER_RAS)) is not None:
        try:
            voxels, geometry = read_brightness(mri)
        except FileError as error:
            warn(f"MNI coordinates are not checked against the MRI. {error}")
            return None
        if found := _cached("register_mri", voxels, geometry.affine):
            return frames.with_mni(found["to_mni"] @ to_scanner, Warp(found["shifts"]))
    return None


def _cached(job: str, voxels: Any, affine: Floats) -> dict[str, Any]:
    def build() -> dict[str, Any]:
        from eegmeg_fenicsx.head.t1 import brains, images

        log.info("Registering the brain to MNI152, once.")
        if job == "register_labels":
            found = brains.register_labels(LabelVolume(voxels, affine))
        else:
            found = brains.register_mri(images.Image(voxels, affine))
        return {} if found is None else {"to_mni": found.to_mni, "shifts": found.warp.shifts}

    return cached_arrays(cache_name("mni", job, voxels, affine), build, compress=True)


def is_settled(frames: Frames) -> bool:
    """Tell whether the frames have a warp already, or are those of a head in MNI."""
    to_scanner, to_mni = frames.matrix(SCANNER_RAS), frames.matrix(MNI)
    if to_scanner is None or to_mni is None:
        return False
    standard = (to_scanner, MNI305_TO_MNI152 @ to_scanner)
    return frames.warp is not None or any(np.allclose(to_mni, each, atol=1e-6) for each in standard)


def is_in_mni(found: Frames) -> bool:
    """Tell whether a registration leaves a brain where its scanner RAS has it."""
    to_scanner, to_mni = found.matrix(SCANNER_RAS), found.matrix(MNI)
    if to_scanner is None or to_mni is None:
        return False
    points = mni_brain_points()
    return _mean_distance(transformed(to_scanner @ np.linalg.inv(to_mni), points), points) < _IN_MNI


def checked(given: Frames, found: Frames | None, subject: Subject) -> Frames:
    """Join the transform that a head's files give with the one that was `found` from its anatomy."""
    source = subject.to_mni or "The head's own transform to MNI"
    to_mni, own = given.matrix(MNI), _with_own_warp(given, subject.warp)
    if found is None:
        if to_mni is not None and subject.to_mni is not None:
            log.info(
                f"MNI coordinates follow {source}, unchecked: that needs a T1, or grey and white matter."
            )
        return own
    if to_mni is None:
        return found
    points = mni_brain_points()
    gap = _mean_distance(_converter(own)(np.asarray(found.from_mni(points))), points)
    if gap > _FAILED:
        warn(
            f"{source} puts the brain {1e3 * gap:.0f} mm from MNI's on average, so it has failed or belongs "
            "to another image. MNI coordinates follow a registration of the brain instead."
        )
        return found
    if own.warp is not None:
        log.info(
            f"MNI coordinates follow {subject.warp}, which lies {1e3 * gap:.1f} mm from our registration."
        )
        return own
    log.info(f"MNI coordinates follow a registration of the brain. {source} lies {1e3 * gap:.1f} mm from it.")
    # The given affine part stays, since sensors that a user took to MNI went by it.
    return _following(given, _converter(found))


def _with_own_warp(frames: Frames, path: Path | None) -> Frames:
    to_scanner, to_mni = frames.matrix(SCANNER_RAS), frames.matrix(MNI)
    if path is None or to_scanner is None or to_mni is None:
        return frames
    try:
        return frames.with_mni(to_mni, read_warp(path, to_mni @ np.linalg.inv(to_scanner)))
    except FileError as error:
        warn(f"The subject's warp to MNI is not used. {error}")
        return frames


def _following(frames: Frames, to_mni: Callable[[Floats], Floats]) -> Frames:
    back = np.linalg.inv(frames.known[MNI])
    return frames.with_mni(frames.known[MNI], Warp.sampled(lambda nodes: to_mni(transformed(back, nodes))))


def _converter(frames: Frames) -> Callable[[Floats], Floats]:
    return lambda points: np.asarray(frames.convert(points, MNI))


def _mean_distance(one: Floats, other: Floats) -> float:
    return float(np.linalg.norm(one - other, axis=1).mean())


def lies_on_mri(frames: Frames, volume: LabelVolume, mri: PathLike) -> bool:
    """Warn, and return False, if a head's brain is not where its MRI shows it."""
    if (to_scanner := frames.matrix(SCANNER_RAS)) is None or not has_folded_brain(volume):
        return True
    try:
        voxels, geometry = read_brightness(mri)
    except FileError:  # whoever draws it says so
        return True
    affine = to_scanner @ volume.affine

    def build() -> dict[str, Any]:
        from eegmeg_fenicsx.head.t1 import brains, images

        offset = brains.offset_from_mri(
            LabelVolume(volume.labels, affine), images.Image(voxels, geometry.affine)
        )
        return {"offset": np.array(offset)}

    offset = float(
        cached_arrays(cache_name("offset", volume.labels, affine, voxels, geometry.affine), build)["offset"]
    )
    if offset > _OFF_ITS_MRI:
        by = "" if np.isinf(offset) else f", but about {1e3 * offset:.0f} mm off"
        warn(
            f"The head's brain does not lie on that of {mri}{by}. They may be from two scans, or one may "
            "follow the header's sform and the other its qform. A -trans.fif, an atlas or a picture that "
            "goes by this MRI is off by as much."
        )
    return offset <= _OFF_ITS_MRI

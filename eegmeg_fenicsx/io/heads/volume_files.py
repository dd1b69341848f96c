"""Label volumes and tissue maps, in NIfTI and MGH files."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eegmeg_fenicsx.anatomy.frames import MNI, SCANNER_RAS, SURFACE_RAS, Frames
from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.memory import require_memory
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.head.geometry import LabelVolume
from eegmeg_fenicsx.head.tissue_words import named_in
from eegmeg_fenicsx.head.volumes.maps import most_likely
from eegmeg_fenicsx.io import units
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.heads.head_file import HeadFile
from eegmeg_fenicsx.io.heads.mri_file import (
    MGH_SUFFIXES,
    geometry_of,
    is_mirrored_in_qform,
    load_volume,
    read_brightness,
    says_mni,
)
from eegmeg_fenicsx.io.reading import FileError, concerning, reading, suffix

_WHAT, _REMEDY = "a volume of tissues", "Give a segmentation of the head, with one number for each tissue."
# SPM writes c1T1.nii to c6T1.nii, with r or w before them when it resamples, and CAT12 p1T1.nii.
_SPM_NAME = re.compile(r"[rw]?[cp]([1-6])")
_SPM_TISSUES = ("grey", "white", "csf", "skull", "scalp", "air")
_BYTES_PER_VOXEL = 20
_ROUNDING = 0.05  # a scale factor in the header leaves whole numbers slightly off
_MOST_TISSUES = 32
_SATURATED = 0.25  # the share of such voxels that no image reaches
_MOST_NEIGHBOURS = 25  # on average; those of FreeSurfer's parcels have 8


def read_volume_files(
    paths: Sequence[PathLike], unit: str | None, given: Mapping[int, str] | None = None
) -> HeadFile:
    """Read one label volume, or tissue maps, which `given` names from 1 on. The affine is in metres."""
    images = [_load(path) for path in paths]
    first = images[0]
    for path, image in zip(paths, images, strict=True):
        if image.shape[:3] != first.shape[:3] or not np.allclose(image.affine, first.affine, atol=1e-3):
            raise FileError(
                f"{path} and {paths[0]} have different voxels. Give the maps of one segmentation."
            )
    arrays = [_voxels(path, image) for path, image in zip(paths, images, strict=True)]
    with concerning(*paths):
        if len(paths) == 1 and arrays[0].ndim == 3:
            labels, names = whole_numbers(arrays[0]), dict[int, str]()
        else:
            labels, names = _from_maps(paths, arrays, given or {})
        metres = _unit(paths[0], first, labels, unit)
    if is_mirrored_in_qform(first):
        warn(
            f"The sform and the qform of {paths[0]} are mirror images, so its left and right are in doubt. "
            "The sform is used. Copy the header of the MRI that it was made from."
        )
    geometry = geometry_of(first, metres)
    frames = Frames(MNI, {SCANNER_RAS: np.eye(4)}) if says_mni(first) else Frames(SCANNER_RAS)
    if np.array_equal(first.affine, np.eye(4)):
        warn(
            f"The affine of {paths[0]} is the identity, as when a script saves a bare array. Its voxels may "
            "not be 1 mm, and left and right may be swapped. Save it with the affine of its MRI."
        )
        frames = Frames()
    elif geometry.is_conformed and not says_mni(first):
        frames = frames.linked(SURFACE_RAS, np.linalg.inv(geometry.surface_to_scanner()))
    return HeadFile(volume=LabelVolume(labels, geometry.affine, names), unit="m", frames=frames)


def holds_intensities(path: PathLike) -> bool:
    """Tell an MRI from labels and from a tissue's probabilities, by a slab through its middle."""
    image = _load(path)
    if any(size > 1 for size in image.shape[3:]) or image.get_data_dtype().kind not in "iuf":
        return False
    middle, later = image.shape[2] // 2, [0] * (len(image.shape) - 3)
    with reading(path, _WHAT, "Copy or export it again."):
        slab = np.asarray(
            image.dataobj[(slice(None), slice(None), slice(max(middle - 4, 0), middle + 4), *later)]
        )
    slab = np.nan_to_num(slab.astype(np.float64), posinf=0, neginf=0)
    if (top := slab.max()) <= 0:
        return False
    body = slab[slab > top / 10]
    if top > _MOST_TISSUES:
        is_map = round(top) in (100, 255) and np.mean(body > 0.9 * top) > _SATURATED
        return not is_map and _is_image(np.round(slab).astype(np.int64))
    if len(np.unique(body)) <= _MOST_TISSUES:
        return False
    # Blurred labels are mostly whole, and probabilities often near 1.
    return bool(np.mean(np.abs(body - np.round(body)) < _ROUNDING) < _SATURATED)


def read_t1(path: PathLike) -> tuple[NDArray[Any], Floats]:
    """Return the voxels of an image that is to be segmented, and their affine in metres."""
    with reading(path, "a T1", "Give a T1-weighted image of the whole head, as NIfTI or .mgz.") as path:
        if any(size > 1 for size in load_volume(path).shape[3:]):
            raise ValueError("it holds several volumes")
    if not holds_intensities(path):
        raise FileError(f"{path} holds labels or probabilities, not an MRI. Give it as a head, as it is.")
    image = _load(path)
    if is_mirrored_in_qform(image) or np.array_equal(image.affine, np.eye(4)):
        warn(
            f"The affine of {path} is the identity, or its sform and qform are mirror images, so its left "
            "and right are in doubt. Convert it again from the scanner's files."
        )
    voxels, geometry = read_brightness(path)
    return voxels, geometry.affine


def read_numbers(path: PathLike) -> LabelVolume:
    """Read a FreeSurfer volume of whole numbers, in its surface RAS."""
    image = _load(path)
    geometry = geometry_of(image)
    with concerning(path):
        numbers = whole_numbers(_voxels(path, image))
    return LabelVolume(numbers, np.linalg.inv(geometry.surface_to_scanner()) @ geometry.affine)


def whole_numbers(values: NDArray[Any]) -> Ints:
    """Return a label volume's numbers, or say what it holds instead."""
    whole = True
    if values.dtype.kind == "f":
        values = np.nan_to_num(values, posinf=0, neginf=0)
        whole = np.abs(values - np.round(values)).max() < _ROUNDING
        if not whole and values.min() > -_ROUNDING and values.max() < 1 + _ROUNDING:
            raise ValueError("it holds one tissue's probabilities. Give the maps of all tissues together.")
        values = np.round(values).astype(np.int32)
    if _is_image(values):
        raise ValueError(
            "it holds an MRI's intensities, not labels of tissues. Give a T1 by itself and without --labels, "
            "and it is segmented."
        )
    if not whole:
        raise ValueError(
            "its values are not whole numbers, so they are intensities or blurred labels. Give a label "
            "volume, and resample one only by its nearest neighbours."
        )
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _is_image(values: Ints) -> bool:
    """Tell brightness from labels, which form regions that each border on a few others."""
    sample = values[:, ::2, ::2]
    count = len(np.unique(sample))
    if count <= _MOST_TISSUES:
        return False
    differs = sample[1:] != sample[:-1]
    if np.count_nonzero(differs) > np.count_nonzero(sample) / 2:
        return True
    # An image that was enlarged by repeating its voxels has regions too.
    pairs = (sample[1:][differs].astype(np.int64) << 32) + sample[:-1][differs]
    return len(np.unique(pairs)) > _MOST_NEIGHBOURS * count


def _load(path: PathLike) -> Any:
    with reading(path, _WHAT, _REMEDY) as path:
        image = load_volume(path)
    if min(image.shape[:3]) == 1:
        raise FileError(f"{path} holds a single slice, not a head. {_REMEDY}")
    count = int(np.prod(image.shape, dtype=np.int64))
    work = f"Reading the {count:,} voxels of {path}"
    require_memory(MPI.COMM_SELF, _BYTES_PER_VOXEL * count, work, "Give one volume, with coarser voxels.")
    return image


def _voxels(path: PathLike, image: Any) -> NDArray[Any]:
    with reading(path, _WHAT, "Copy or export it again."):
        values = np.asarray(image.dataobj)
    if values.dtype.kind not in "iuf":
        raise FileError(f"{path} holds colours or complex numbers, not labels. {_REMEDY}")
    values = values.reshape(*values.shape[:3], -1, order="F")
    return values[..., 0] if values.shape[3] == 1 else values


def _from_maps(
    paths: Sequence[PathLike], arrays: Sequence[NDArray[Any]], given: Mapping[int, str]
) -> tuple[Ints, dict[int, str]]:
    stacks = [array.shape[3] for array in arrays if array.ndim == 4]
    if stacks and (len(paths) > 1 or sorted(given) != list(range(1, stacks[0] + 1))):
        raise ValueError(
            f"it is 4-D, with {stacks[0]} volumes, not one 3-D label volume. If each is a tissue's "
            "probabilities, give that file alone and name them all in order, as in --labels 1=grey,2=white."
        )
    maps = list(np.moveaxis(arrays[0], 3, 0)) if stacks else arrays
    if max(given, default=0) > len(maps):
        raise ValueError(f"--labels names map {max(given)}, but there are {len(maps)}. Count them from 1.")
    names = [name for _, name in sorted(given.items())] if stacks else _tissues_of(paths, given)
    if not stacks:
        log.info(
            f"Tissue maps: {', '.join(f'{path} is {name}' for path, name in zip(paths, names, strict=True))}."
        )
    try:
        return most_likely(maps, names)
    except ValueError as error:
        raise ValueError(f"{error}. Give one label volume, or a map or mask for each tissue.") from None


def _tissues_of(paths: Sequence[PathLike], given: Mapping[int, str]) -> list[str]:
    """Name each map as `given`, else by SPM's prefix, else by a word of its file's name."""
    files = [Path(path).name for path in paths]
    prefixes = [_SPM_NAME.match(file) for file in files]
    # A prefix that all share, as in p2_GM and p2_WM, is the person's.
    is_spm = len({prefix and prefix[0] for prefix in prefixes}) > 1
    names = []
    for number, (file, prefix, word) in enumerate(zip(files, prefixes, named_in(files), strict=True), 1):
        name = given.get(number) or (_SPM_TISSUES[int(prefix[1]) - 1] if prefix and is_spm else word)
        if name is None:
            raise ValueError(
                f"several volumes are taken as a map for each tissue, but the name {file} tells none. Name "
                "them in the order given, as in --labels 1=grey,2=white,3=csf,4=skull,5=scalp. An MRI goes "
                "after --mri."
            )
        names.append(name)
    return names


def _unit(path: PathLike, image: Any, labels: Ints, given: str | None) -> float:
    stated = (
        "mm"
        if suffix(path) in MGH_SUFFIXES
        else {"mm": "mm", "meter": "m"}.get(image.header.get_xyzt_units()[0])
    )
    return units.METRES[units.choose_unit(path, labelled_extent(labels, image.affine), given, stated)]


def labelled_extent(labels: Ints, affine: Floats) -> float:
    """Return the longest side of the box around the voxels that are not 0."""
    used = [np.flatnonzero(labels.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    if not len(used[0]):
        raise ValueError("all its voxels are 0. Give a volume with a number for each tissue.")
    return float(
        (np.array([np.ptp(each) + 1 for each in used]) * np.linalg.norm(affine[:3, :3], axis=0)).max()
    )

"""Whether a volume's tissues lie as those of a head do. Its tags are SimNIBS's."""

import numpy as np
import scipy

from eegmeg_fenicsx.core.arrays import Bools, Floats
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.head import tissues
from eegmeg_fenicsx.head.geometry import LabelVolume

_LARGEST_EYES = 35e-6
_EYES, _BLOOD = 6, 9


def require_order(volume: LabelVolume, contacts: Floats) -> None:
    """Refuse names that put the brain outside the scalp, and warn of any other odd order."""
    if (swap := _first_swap(volume, contacts)) is None:
        return
    expected, found = swap
    fault = f"the tissue named {found} lies farther out than that named {expected}"
    if expected == "scalp" and found != "skull":
        raise ValueError(
            f"{fault}. Check --labels against the program that made the volume, and that no layer is missing."
        )
    warn(f"In this head, {fault}. Check --labels, and look at the slices of eegmeg check.")


def simnibs_doubt(volume: LabelVolume, contacts: Floats) -> str | None:
    """Return the reason, if any, why the numbers cannot mean what they do in SimNIBS."""
    for layer in ("scalp", "skull", "grey"):
        if not _layer_tags(volume, layer):
            return f"it would have no {layer}"
    if swap := _first_swap(volume, contacts):
        expected, found = (_layer_tags(volume, layer)[0] for layer in swap)
        return f"its {found} ({swap[1]} there) lies farther out than its {expected} ({swap[0]} there)"
    inner = [tag for layer in tissues.INTRACRANIAL for tag in _layer_tags(volume, layer)]
    brain = [tag for tag in inner if volume.names[tag] != "csf"]
    for tag in (volume.names.keys() & tissues.SIMNIBS_NAMES.keys()) - {*inner, _BLOOD}:
        if contacts[tag, brain].sum() > contacts[tag].sum() / 2:
            return f"its {tag} ({volume.names[tag]} there) lies in the brain"
    if _EYES in volume.names and not _are_eyes(volume.labels == _EYES, volume.voxel_volume):
        return f"its {_EYES} is not a pair of eyes"
    return None


def _layer_tags(volume: LabelVolume, layer: str) -> list[int]:
    return tissues.layer_tags(volume.names, layer)


def count_contacts(volume: LabelVolume) -> Floats:
    """Count the faces of voxels that each two tags share."""
    size = max(volume.names) + 1
    counts = np.zeros(size * size)
    for axis in range(3):
        labels = np.moveaxis(volume.labels, axis, 0)
        one, other = labels[1:].ravel("K"), labels[:-1].ravel("K")
        differ = np.flatnonzero(one != other)
        counts += np.bincount(size * one[differ].astype(int) + other[differ], minlength=size**2)
    return counts.reshape(size, size) + counts.reshape(size, size).T


def _first_swap(volume: LabelVolume, contacts: Floats) -> tuple[str, str] | None:
    """Peel the head from the outside. Return the first layer that is not the most exposed, and that one."""
    layers = {layer: tags for layer in tissues.LAYERS if (tags := _layer_tags(volume, layer))}
    # Tissues of no known layer are peeled with the scalp.
    others = list(volume.names.keys() - {tag for tags in layers.values() for tag in tags})
    peeled = [0]
    for expected in list(layers):
        exposure = {layer: _exposure(contacts, tags, peeled) for layer, tags in layers.items()}
        found = max(exposure, key=exposure.__getitem__)
        if found != expected:
            return expected, found
        peeled = list({*peeled, *layers.pop(expected), *others})
    return None


def _exposure(contacts: Floats, tags: list[int], peeled: list[int]) -> float:
    """Return the share of a layer's surface that faces the tissues peeled off so far."""
    faces = contacts[tags].sum(axis=0)
    faces[tags] = 0
    return float(faces[peeled].sum() / max(faces.sum(), 1))


def _are_eyes(mask: Bools, voxel_volume: float) -> bool:
    """Tell two like balls from the cavities of air and the lesions that other programs give this number."""
    pieces = scipy.ndimage.label(mask)[0]
    sizes = np.bincount(pieces[mask])
    if len(sizes) < 3 or sizes.sum() * voxel_volume > _LARGEST_EYES:
        return False
    boxes, (smaller, larger) = scipy.ndimage.find_objects(pieces), np.argsort(sizes)[-2:]
    # A ball fills 52% of its box.
    are_round = all(sizes[piece] > 0.35 * pieces[boxes[piece - 1]].size for piece in (smaller, larger))
    alike = 2 * sizes[smaller] > sizes[larger]
    return are_round and alike and sizes[smaller] + sizes[larger] > 0.8 * sizes.sum()

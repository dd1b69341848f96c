"""Tissues' names, their default conductivities, and which of them holds the sources."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from eegmeg_fenicsx.head.geometry import Surface, TetMesh

CONDUCTIVITY_FIELD = re.compile(r"conductivit(y|ies)([ _]?tensors?)?|sigma|tensors?", re.IGNORECASE)

_SIMNIBS = {
    "white": 0.126,
    "grey": 0.275,
    "csf": 1.654,
    "bone": 0.010,
    "scalp": 0.465,
    "eyes": 0.5,
    "compact bone": 0.008,
    "spongy bone": 0.025,
    "blood": 0.6,
    "muscle": 0.16,
    "cartilage": 0.88,
    "fat": 0.078,
}
SIMNIBS_NAMES = dict(enumerate(_SIMNIBS, 1))
# The rubber and the gel of SimNIBS's stimulation electrodes, whose tags count on from 100 and 500.
_ELECTRODES = {"electrode": 29.4, "gel": 1.0}
_ELECTRODE_NAMES = dict.fromkeys(range(100, 500), "electrode") | dict.fromkeys(range(500, 900), "gel")
_FIRST_OWN_TAG = 51  # for tissues that SimNIBS has no number for
AIR = "air"
# The tissues of each layer of a head, from the outside in.
LAYERS = {
    "scalp": ("scalp", "fat", "muscle", "eyes", "cartilage"),
    "skull": ("bone", "compact bone", "spongy bone"),
    "csf": ("csf",),
    "grey": ("grey", "brain"),
    "white": ("white",),
}
INTRACRANIAL = ("csf", "grey", "white")
_MNE = {"brain": 0.3, "bone": 0.006, "scalp": 0.3}
_NESTED = {
    1: ("brain",),
    3: ("brain", "skull", "scalp"),
    4: ("brain", "csf", "skull", "scalp"),
    5: ("white", "grey", "csf", "skull", "scalp"),
}
_SYNONYMS = {
    "wm": "white",
    "gm": "grey",
    "gray": "grey",
    "cortex": "grey",
    "skull": "bone",
    "skin": "scalp",
    "eye": "eyes",
    "eye balls": "eyes",
    "compacta": "compact bone",
    "spongiosa": "spongy bone",
    "compact": "compact bone",
    "spongy": "spongy bone",
    "skull compacta": "compact bone",
    "skull spongiosa": "spongy bone",
    "cancellous bone": "spongy bone",
    "soft tissue": "scalp",
    "softtissue": "scalp",
    "cerebrospinal fluid": "csf",
    "cerebro spinal fluid": "csf",
    "ventricles": "csf",
    "background": AIR,
    "air cavity": AIR,
    "air cavities": AIR,
    "internal air": AIR,
}
_PARTS = {"brain": ("white", "grey"), "bone": ("compact bone", "spongy bone"), "grey": ("brain",)}


def layer_names(surfaces: Sequence[Surface]) -> dict[int, str]:
    """Name the tissues between nested surfaces, innermost first, by how many there are."""
    names = _NESTED.get(len(surfaces), ())
    if len(surfaces) == 2:
        names = ("brain", "skull") if "skull" in surfaces[1].name.rpartition("/")[2].lower() else ("brain",)
    return dict(enumerate(names, 1))


def simnibs_names(mesh: TetMesh) -> dict[int, str]:
    """Return SimNIBS's names if the tags can be its own, with its scalp, 5, outermost. Else none."""
    tags = [tag for tag in _from_inside(mesh) if tag not in _ELECTRODE_NAMES]
    return simnibs_names_of(np.unique(mesh.tags).tolist()) if len(tags) > 1 and tags[-1] == 5 else {}


def simnibs_numbering(tags: Iterable[int]) -> dict[int, str]:
    """Return SimNIBS's names. Version 3, whose skull is one tissue, has air where 4 has cartilage and fat."""
    present = set(tags)
    is_version_3 = 4 in present and not present & {7, 8}
    return SIMNIBS_NAMES | dict.fromkeys((11, 12), AIR) if is_version_3 else SIMNIBS_NAMES


def simnibs_names_of(tags: Iterable[int]) -> dict[int, str]:
    """Return SimNIBS's names for these tags, or none if they cannot be its own."""
    present = set(tags)
    known = simnibs_numbering(present) | _ELECTRODE_NAMES
    # Its users add tissues such as lesions to a whole head, under numbers of their own.
    if (
        present <= SIMNIBS_NAMES.keys()
        or (5 in present and present <= known.keys())
        or present >= {1, 2, 3, 5}
    ):
        return {tag: known[tag] for tag in sorted(present & known.keys())}
    return {}


def standard_tags(names: Mapping[int, str]) -> tuple[dict[int, int], dict[int, str]]:
    """Return SimNIBS's tag for each named number, with 0 for air, and the name of each tag.

    A brain in one tissue takes the grey matter's tag. Other tissues are numbered from 51.
    """
    kinds = {number: kind(name) for number, name in sorted(names.items())}
    tags = {AIR: 0} | {name: tag for tag, name in SIMNIBS_NAMES.items()}
    if "grey" not in kinds.values():
        tags["brain"] = tags["grey"]
    own = [name for name in dict.fromkeys(kinds.values()) if name not in tags]
    tags |= {name: tag for tag, name in enumerate(own, _FIRST_OWN_TAG)}
    shown = {tags[name]: "skull" if name == "bone" else name for name in kinds.values() if name != AIR}
    return {number: tags[name] for number, name in kinds.items()}, dict(sorted(shown.items()))


def layer_tags(names: Mapping[int, str], layer: str) -> list[int]:
    """Return the tags of one of the LAYERS."""
    return [tag for tag, name in names.items() if kind(name) in LAYERS[layer]]


def detail(names: Mapping[int, str]) -> Literal["tissues", "shells"]:
    """Tell a head with grey and white matter from one of smooth shells."""
    return "tissues" if {"grey", "white"} <= set(map(kind, names.values())) else "shells"


def listed(names: Mapping[int, str]) -> str:
    return ", ".join(f"{name} ({tag})" for tag, name in names.items())


def default_conductivity(names: Mapping[int, str]) -> dict[int, float]:
    """Return S/m for the tissues that have a default: MNE's if the brain is one tissue, else SimNIBS's."""
    kinds = {tag: kind(name) for tag, name in names.items()}
    table = _SIMNIBS | _ELECTRODES | (_MNE if "brain" in kinds.values() else {})
    return {tag: table[name] for tag, name in kinds.items() if name in table}


def default_sources(mesh: TetMesh) -> list[int]:
    """Return the grey matter or the brain, else the innermost tissue."""
    return _matching("grey", mesh.names) or _from_inside(mesh)[:1]


def by_tag[T](values: Mapping[Any, T], names: Mapping[int, str]) -> dict[int, T]:
    """Re-key by tag. A single tissue's value wins over its group's, such as "brain"."""
    found = sorted(
        ((find_tags([key], names), value) for key, value in values.items()), key=lambda x: -len(x[0])
    )
    return {tag: value for tags, value in found for tag in tags}


def find_tags(tissues: Iterable[int | str], names: Mapping[int, str]) -> list[int]:
    """Look tissues up by tag or by name, in any letter case and under their usual synonyms."""
    tags: list[int] = []
    for tissue in tissues:
        text = str(tissue).strip()
        found = [tag for tag, name in names.items() if text in (str(tag), name)] or _matching(text, names)
        if not found:
            raise ValueError(f"the head has no tissue '{text}'. Choose from {listed(names)}.")
        tags += found
    return sorted(set(tags))


def _matching(text: str, names: Mapping[int, str]) -> list[int]:
    wanted = kind(text)
    exact = [tag for tag, name in names.items() if kind(name) == wanted]
    return exact or [tag for tag, name in names.items() if kind(name) in _PARTS.get(wanted, ())]


def kind(name: str) -> str:
    """Return the one word for a tissue among its spellings and synonyms."""
    words = re.sub(r"[\W_]+", " ", name.casefold()).removesuffix("matter").strip()
    return _SYNONYMS.get(words, words)


def _from_inside(mesh: TetMesh) -> list[int]:
    """Order the tags by how far their cells lie from the middle of the head, at most."""
    squares = ((mesh.points - (mesh.points.min(axis=0) + mesh.points.max(axis=0)) / 2) ** 2).sum(axis=1)
    # A cell's farthest corner would tie two tissues that share an interface.
    reach = sum(squares[corner] for corner in mesh.cells.T)
    return sorted(np.unique(mesh.tags).tolist(), key=lambda tag: np.asarray(reach)[mesh.tags == tag].max())

"""Find a person's files in FreeSurfer's and SimNIBS's folders. No file is opened."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.reading import FileError

SIMNIBS_LABELS = "final_tissues.nii.gz"
_LAYERS = ("inner_skull", "outer_skull", "outer_skin")
# MNE links the surfaces in use into bem/. The others are where its two methods first write them.
_LAYER_FILES = (
    "{}.surf",
    "*[-_]{}.surf",
    "flash/{}.surf",
    "watershed/*_{}_surface",
    "{}.tri",
    "flash/{}.tri",
)
_SCALP_FILES = ("*-head.fif", "*-head-medium.fif", "*-head-sparse.fif", "*-head-dense.fif")
_PARCELLATIONS = ("aparc+aseg.mgz", "aparc.DKTatlas+aseg.mgz", "aparc.a2009s+aseg.mgz")


@dataclass(frozen=True)
class Subject:
    """The files that place a person's head and name its parts. Those that do not exist are None."""

    name: str | None = None
    mri: Path | None = None
    parcellation: Path | None = None
    to_mni: Path | None = None
    fiducials: Path | None = None
    warp: Path | None = None

    @property
    def conformed(self) -> Path | None:
        """The MRI of a FreeSurfer subject, whose centre defines surface RAS as no other copy's does."""
        return self.mri if self.name else None

    def files(self) -> list[Path]:
        return [
            path for path in (self.mri, self.parcellation, self.to_mni, self.fiducials, self.warp) if path
        ]


@dataclass(frozen=True)
class FreeSurferHead:
    """The files that make a FreeSurfer subject's head.

    Attributes:
        layers: The inner skull, outer skull and scalp as far as they exist, or one BEM model.
        aseg: The volume of the brain's structures.
        cortex: The white and the pial surface of each hemisphere, or nothing.
    """

    layers: tuple[Path, ...]
    aseg: Path | None
    cortex: tuple[tuple[Path, Path], ...]

    @property
    def has_brain(self) -> bool:
        return bool(self.aseg or self.cortex)

    def files(self) -> list[Path]:
        return [*self.layers, *filter(None, [self.aseg]), *(path for pair in self.cortex for path in pair)]


def subject_of(path: PathLike) -> Subject:
    """Return the subject whose folder this is or holds this file, else what lies beside a volume."""
    path = Path(os.path.abspath(path))  # noqa: PTH100  # resolve() would follow links out of the folder
    for folder in (path, path.parent, path.with_name(f"m2m_{path.stem}") if path.name else path):
        if is_simnibs_folder(folder):
            return _simnibs_subject(folder)
    if is_freesurfer_folder(path):
        return _freesurfer_subject(path)
    for inner in path.parents[:2]:
        if inner.name in ("bem", "mri", "surf") and is_freesurfer_folder(inner.parent):
            return _freesurfer_subject(inner.parent)
    if path.name.lower().endswith((".mgz", ".mgh", ".nii", ".nii.gz")):
        to_mni = _first(path.parent, ["transforms/talairach.xfm", "talairach.xfm"])
        marks = list(path.parent.glob("*-fiducials.fif"))
        return Subject(to_mni=to_mni, fiducials=marks[0] if to_mni and len(marks) == 1 else None)
    return Subject()


def is_freesurfer_folder(folder: Path) -> bool:
    return (folder / "bem").is_dir() or _first(folder, ["mri/T1.mgz", "mri/aseg.mgz"]) is not None


def is_simnibs_folder(folder: Path) -> bool:
    return folder.is_dir() and (folder.name.startswith("m2m_") or (folder / "toMNI").is_dir())


def freesurfer_head(folder: Path) -> FreeSurferHead:
    bem = folder / "bem"
    layouts = [[_first(bem, [pattern.format(layer)]) for layer in _LAYERS] for pattern in _LAYER_FILES]
    # One method's three surfaces fit each other, so a complete set comes before a mixture.
    complete = next((layout for layout in layouts if all(layout)), None)
    mixed = [next(filter(None, choices), None) for choices in zip(*layouts, strict=True)]
    inner, outer, scalp = complete or mixed
    if inner:
        scalp = scalp or _first(bem, _SCALP_FILES)
        layers = list(filter(None, [inner, outer, scalp])) if scalp else [inner]
    else:  # the largest model has the most layers
        layers = sorted(bem.glob("*-bem.fif"), key=_size)[-1:]
    if not layers:
        raise FileError(
            f"{folder} has no inner skull in bem/, so its skull and scalp are not known. Make them with: "
            f"mne watershed_bem -s {folder.absolute().name} -d {folder.absolute().parent}"
        )
    aseg = _first(folder / "mri", ["aseg.mgz", *_PARCELLATIONS])
    return FreeSurferHead(tuple(layers), aseg, cortex_files(folder))


def cortex_files(folder: Path) -> tuple[tuple[Path, Path], ...]:
    """Return the white and the pial surface of each hemisphere, or nothing."""
    pairs = [
        (white, pial)
        for side in ("lh", "rh")
        if (white := _first(folder, [f"surf/{side}.white"]))
        and (pial := _first(folder, [f"surf/{side}.pial", f"surf/{side}.pial.T1"]))
    ]
    return tuple(pairs) if len(pairs) == 2 else ()


def simnibs_head(folder: Path) -> Path:
    """Return the mesh of an m2m folder, which SimNIBS 3 keeps beside it, or else its label volume."""
    folder = Path(os.path.abspath(folder))  # noqa: PTH100
    name = f"{folder.name.removeprefix('m2m_')}.msh"
    meshes = list(folder.glob("*.msh"))
    renamed = meshes if len(meshes) == 1 else []
    for path in (folder / name, folder.parent / name, *renamed, folder / SIMNIBS_LABELS):
        if path.is_file():
            return path
    raise FileError(f"{folder} has neither {name} nor {SIMNIBS_LABELS}. Let SimNIBS's charm finish.")


def _freesurfer_subject(folder: Path) -> Subject:
    return Subject(
        folder.name,
        _first(folder / "mri", ["T1.mgz", "orig.mgz", "nu.mgz", "brain.mgz", "aseg.mgz"]),
        _first(folder / "mri", _PARCELLATIONS),
        _first(folder / "mri", ["transforms/talairach.xfm"]),
        _first(folder / "bem", [f"{folder.name}-fiducials.fif", "*-fiducials.fif"]),
    )


def _simnibs_subject(folder: Path) -> Subject:
    return Subject(
        mri=_first(folder, ["T1.nii.gz", "T1.nii", "T1fs_conform.nii.gz", "T1fs_nu_conform.nii.gz"]),
        to_mni=_first(folder / "toMNI", ["MNI2conform_12DOF.txt", "Conform2MNI_nonl.nii*"]),
        fiducials=_first(folder / "eeg_positions", ["Fiducials.csv", "EEG10-10_UI_Jurak_2007.csv"]),
        warp=_first(folder / "toMNI", ["Conform2MNI_nonl.nii*"]),
    )


def _first(folder: Path, patterns: Iterable[str]) -> Path | None:
    found = (path for pattern in patterns for path in sorted(folder.glob(pattern)))
    # macOS leaves a hidden "._" twin of each file on foreign disks.
    return next((path for path in found if path.is_file() and not path.name.startswith(".")), None)


def _size(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0

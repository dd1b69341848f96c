"""Find and read a head's files, as far as that can be done without meshing. Not collective."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from eegmeg_fenicsx.anatomy.mri import (
    MNI305_TO_MNI152,
    fsaverage_fiducials,
    fsaverage_frames,
    mni152_frames,
)
from eegmeg_fenicsx.anatomy.origin import Origin
from eegmeg_fenicsx.core.arrays import transformed
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.head import tissues
from eegmeg_fenicsx.head.meshing import from_template
from eegmeg_fenicsx.head.volumes.freesurfer import brain_of
from eegmeg_fenicsx.head.volumes.labels import Labels, parse_labels
from eegmeg_fenicsx.head.volumes.shells import NAMES
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.heads import segmented
from eegmeg_fenicsx.io.heads import subject as folders
from eegmeg_fenicsx.io.heads.formats import read_head_files
from eegmeg_fenicsx.io.heads.head_file import HeadFile
from eegmeg_fenicsx.io.heads.mri_file import VOLUME_SUFFIXES, read_geometry, tied_to_mri
from eegmeg_fenicsx.io.heads.subject import Subject
from eegmeg_fenicsx.io.heads.volume_files import holds_intensities, read_numbers
from eegmeg_fenicsx.io.reading import FileError, concerning, suffix
from eegmeg_fenicsx.pipeline.heads import from_t1
from eegmeg_fenicsx.pipeline.heads.naming import with_tissues
from eegmeg_fenicsx.pipeline.heads.placing import (
    absolute,
    freesurfer_outline,
    in_frame_of_its_t1,
    placed,
    volume_in_frame,
)

TEMPLATE, MNI152 = "template", "mni152"
_DATA_BESIDE = {".xdmf": [".h5"], ".xmf": [".h5"], ".hdr": [".img"], ".img": [".hdr"]}


def open_head(
    paths: Sequence[PathLike],
    unit: str | None = None,
    labels: Labels | None = None,
    mri: PathLike | None = None,
) -> HeadFile:
    """Read a head's files and say where it lies, without meshing it."""
    names = tuple(os.fspath(path) for path in paths)
    given, folder = None if labels is None else parse_labels(labels), freesurfer_folder(names)
    if given and (folder or is_template(names)):
        raise ValueError(f"The tissues of {names[0]} are known already. Leave out --labels.")
    if is_template(names):
        return _template(names[0], mri)
    if (own := _from_a_t1(names, unit, given)) is not None:
        t1 = own.origin.mri if Path(own.origin.mri or "").is_file() else None
        subject = _with_readable_mri(_subject([t1] if t1 else [], mri))
        return placed(in_frame_of_its_t1(replace(own, paths=names)), subject, mri or t1)
    files, subject = _geometry_files(names), _with_readable_mri(_subject(names, mri))
    file = replace(read_head_files(files, unit, given), paths=names)
    if file.volume is not None and Path(files[0]).name == folders.SIMNIBS_LABELS:
        file = replace(file, volume=replace(file.volume, names=tissues.SIMNIBS_NAMES))
    with concerning(*files):
        file = with_tissues(file, given)
    if folder:
        file = freesurfer_outline(file, folder)
    if file.volume is not None:
        file = volume_in_frame(file, file.volume, files[0], subject.conformed or mri or subject.mri)
    return placed(file, subject, mri, brain_of(read_numbers(folder.aseg)) if folder and folder.aseg else None)


def _from_a_t1(names: Sequence[str], unit: str | None, given: Mapping[int, str] | None) -> HeadFile | None:
    """Return the head if it is given as a T1, or as the folder that was made from one."""
    if len(names) != 1:
        return None
    if folder := segmented.segmented_folder(names[0]):
        path = folder / segmented.TISSUES
        with concerning(path):
            file = with_tissues(read_head_files([path], unit), NAMES | dict(given or {}))
        file = segmented.with_stored_placing(file, folder)
        from_t1.warn_of_a_poor_fit(file.origin)
        return file
    is_t1 = not given and suffix(names[0]) in VOLUME_SUFFIXES and holds_intensities(names[0])
    return from_t1.t1_head(names[0]) if is_t1 else None


def is_template(paths: Sequence[PathLike]) -> bool:
    return [os.fspath(path) for path in paths] in ([TEMPLATE], [MNI152])


def freesurfer_folder(paths: Sequence[PathLike]) -> folders.FreeSurferHead | None:
    """Return the files of the head if it is given as a FreeSurfer subject's folder."""
    if len(paths) != 1 or is_template(paths) or folders.is_simnibs_folder(Path(paths[0]).absolute()):
        return None
    if segmented.segmented_folder(paths[0]):
        return None
    return folders.freesurfer_head(Path(paths[0])) if folders.is_freesurfer_folder(Path(paths[0])) else None


def head_inputs(paths: Sequence[PathLike], mri: PathLike | None = None) -> list[Path]:
    """List every file that a head is made from or placed by. None is opened."""
    given = [] if mri is None else [Path(mri)]
    if is_template(paths):
        return given
    if len(paths) == 1 and (own := segmented.segmented_folder(paths[0])):
        t1 = segmented.t1_of(own)
        return [
            own / segmented.TISSUES,
            own / segmented.PLACING,
            *_subject([t1] if t1 else [], mri).files(),
            *given,
        ]
    folder = freesurfer_folder(paths)
    files = folder.files() if folder else list(map(Path, _geometry_files(paths)))
    beside = [path.with_suffix(other) for path in files for other in _DATA_BESIDE.get(suffix(path), [])]
    found = [*files, *filter(Path.is_file, beside), *_subject(paths, mri).files(), *given]
    return list(dict.fromkeys(found))


def _geometry_files(paths: Sequence[PathLike]) -> Sequence[PathLike]:
    """Replace a folder by the files in it that give the head's outline."""
    if len(paths) == 1 and not Path(paths[0]).suffix and not Path(paths[0]).exists():
        raise FileNotFoundError(
            f"{paths[0]} does not exist. Give a head's files, the whole path of a subject's folder, "
            f"{MNI152} or {TEMPLATE}."
        )
    if len(paths) != 1 or not Path(paths[0]).is_dir():
        return paths
    if folder := freesurfer_folder(paths):
        # Without a brain to put in it, no skull is made up between the inner skull and the scalp.
        bare = len(folder.layers) == 2 and not folder.has_brain
        return folder.layers[:1] if bare else folder.layers
    if folders.is_simnibs_folder(Path(paths[0]).absolute()):
        return [folders.simnibs_head(Path(paths[0]))]
    raise FileError(
        f"{paths[0]} is a folder, but neither a FreeSurfer subject's, with bem/ and mri/, nor SimNIBS's "
        "m2m_*, nor one from eegmeg segment. Give one of those, or the head's files themselves."
    )


def _template(name: str, mri: PathLike | None) -> HeadFile:
    if name == TEMPLATE:
        frames, origin, fiducials = fsaverage_frames(), from_template.ORIGIN, fsaverage_fiducials()
    else:
        frames, origin = mni152_frames(), Origin("template", MNI152, mri=MNI152)
        fiducials = transformed(MNI305_TO_MNI152, fsaverage_fiducials())
    if mri is not None:
        frames, origin = tied_to_mri(frames, mri), replace(origin, mri=absolute(mri))
    values = from_template.CONDUCTIVITY if name == TEMPLATE else {}
    return HeadFile(
        axes="RAS", conductivity=values, fiducials=fiducials, frames=frames, origin=origin, paths=(name,)
    )


def _subject(paths: Sequence[PathLike], mri: PathLike | None) -> Subject:
    """Return the subject whose folder holds the head's files, or else the MRI."""
    found = [folders.subject_of(path) for path in (*paths[:1], *([] if mri is None else [mri]))]
    return next((subject for subject in found if subject.files()), found[0] if found else Subject())


def _with_readable_mri(subject: Subject) -> Subject:
    """An MRI that was only found beside the head must not stop the run."""
    try:
        if subject.mri is not None:
            read_geometry(subject.mri)
    except FileError as error:
        warn(f"The subject's MRI is not used. {error}")
        return replace(subject, mri=None)
    return subject

"""The best head that there is for a person. No file is opened, and nothing here communicates."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from eegmeg_fenicsx.io.heads.subject import freesurfer_head, simnibs_head
from eegmeg_fenicsx.io.reading import FileError
from eegmeg_fenicsx.pipeline.localize.arguments import DEFAULT_HEAD
from eegmeg_fenicsx.pipeline.study.people import Person, entity

_DERIVATIVES = ("freesurfer/subjects", "freesurfer*", "simnibs*", "simnibs*/sub-{}")


@dataclass(frozen=True)
class Head:
    """`kind` is for readers, and `paths` are what `localize` takes as its head."""

    kind: str
    paths: tuple[str, ...] = ()


def best_head(person: Person, subjects_dir: Path | None) -> Head:
    """Return a SimNIBS or FreeSurfer folder that is complete, or else a T1, or else the template."""
    places = [subjects_dir] if subjects_dir else []
    if person.root is not None:
        derivatives = person.root / "derivatives"
        places += [it for each in _DERIVATIVES for it in sorted(derivatives.glob(each.format(person.label)))]
    folders = [place / name for place in places for name in (person.name, person.label)]
    for folder in folders:
        with suppress(FileError):
            simnibs_head(m2m := folder.with_name(f"m2m_{folder.name}"))
            return Head("SimNIBS", (str(m2m),))
    for folder in folders:
        with suppress(FileError):
            freesurfer_head(folder)
            return Head("FreeSurfer", (str(folder),))
    patterns = ("anat/sub-*_T1w.nii*", "ses-*/anat/sub-*_T1w.nii*") if person.root else ()
    images = [it for each in patterns for it in sorted((person.root or Path()).glob(f"{person.name}/{each}"))]
    images += [t1 for folder in folders if (t1 := folder / "mri/T1.mgz").is_file()]
    return Head("T1", (str(images[0]),)) if images else Head("template", (DEFAULT_HEAD,))


def transform_for(recording: Path, head: Head) -> Path | None:
    """Return the one -trans.fif that lies beside a recording and is named for its person."""
    if head.kind not in ("FreeSurfer", "SimNIBS", "T1"):
        return None
    label = entity(recording, "sub")
    beside = [it for it in recording.parent.glob("*[-_]trans.fif") if label and entity(it, "sub") == label]
    return beside[0] if len(beside) == 1 else None

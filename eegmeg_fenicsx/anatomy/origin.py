"""Whose anatomy a head is, and the files that show and name it."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Origin:
    """Where a head came from, as values that JSON can hold. It travels with the head's lead fields.

    Attributes:
        kind: A standard head, a person's nested surfaces, or a person's tissues with folded cortex.
        label: The head's name or files, for readers.
        mri: The absolute path of the MRI that the head belongs to, or "mni152" for the template's own.
        parcellation: The absolute path of the person's own label volume of brain areas.
        subject: FreeSurfer's name for the person.
        estimated_fiducials: Whether a person's fiducials come from their MNI transform, not from marks.
        poor_fit: Whether the head was made from a T1 that the template fits poorly.
        picture: The absolute path of a PNG of its tissues over that T1.
    """

    kind: Literal["template", "shells", "tissues", "unknown"] = "unknown"
    label: str = ""
    mri: str | None = None
    parcellation: str | None = None
    subject: str | None = None
    estimated_fiducials: bool = False
    poor_fit: bool = False
    picture: str | None = None

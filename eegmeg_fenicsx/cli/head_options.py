"""The arguments and options that say which head to use, and how to read it."""

import math
from typing import Annotated, Literal

import typer


def positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter(f"it must be above zero, not {value:g}.")
    return value


HEAD_HELP = (
    "'mni152', 'template', a T1, a folder from eegmeg segment, FreeSurfer or SimNIBS, a label volume, tissue "
    "probability maps, one mesh, one BEM file, or surfaces."
)
Head = Annotated[list[str], typer.Argument(metavar="HEAD...", help=HEAD_HELP, show_default=False)]
Size = Annotated[
    float | None,
    typer.Option(
        metavar="MM",
        callback=positive,
        help="Edge length for meshing. [default: 6 for nested surfaces; else 2.7, in the cortex]",
    ),
]
Unit = Annotated[
    Literal["m", "cm", "mm"] | None, typer.Option(help="Unit of the head's files. [default: from their size]")
]
Labels = Annotated[
    str | None,
    typer.Option(
        metavar="N=TISSUE,...",
        help="What a volume's numbers mean, as in 1=scalp,2=skull,3=csf,4=grey,5=white,6=air; or a mesh's "
        "tags; or several files, counted from 1. [default: SimNIBS's, if the anatomy agrees]",
    ),
]
Mri = Annotated[
    str | None,
    typer.Option(
        metavar="FILE",
        help="The .mgz or NIfTI volume that the head belongs to. It ties surface RAS to scanner RAS.",
    ),
]

from pathlib import Path
from typing import Annotated

import typer


def segment(
    t1: Annotated[
        Path,
        typer.Argument(
            metavar="T1", help="A T1-weighted image of the whole head, as NIfTI or .mgz.", show_default=False
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")],
) -> None:
    """Make a head from a T1: five tissues, fiducials and the way to MNI. The folder, or the T1, is a HEAD.

    \b
    Examples:
      eegmeg segment T1.nii.gz -o anna
      eegmeg localize rec-ave.fif --head anna --sample -o results
    """
    from eegmeg_fenicsx.core.progress import show_progress
    from eegmeg_fenicsx.pipeline.heads import from_t1

    show_progress()
    from_t1.segment(t1, output)

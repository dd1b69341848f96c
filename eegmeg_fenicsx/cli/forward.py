from pathlib import Path
from typing import Annotated

import typer

from eegmeg_fenicsx.cli import options
from eegmeg_fenicsx.cli.forward_options import with_forward_options
from eegmeg_fenicsx.cli.head_options import Head
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions


@with_forward_options
def forward(
    head: Head,
    sensors: Annotated[str, typer.Option(metavar="FILE", help=options.SENSORS_HELP)],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="FILE", help="NAME-fwd.fif for MNE, or NAME.h5 for any size."),
    ],
    model: ForwardOptions,
    skull_slope: Annotated[
        bool,
        typer.Option(
            "--skull-slope", help="Also store how the EEG changes with the skull's conductivity. Needs .h5."
        ),
    ] = False,
) -> None:
    """Compute the lead field of a head and its sensors.

    Without --grid, --cortex or --sources, the sources are the mesh's Raviart-Thomas functions.

    \b
    Examples:
      eegmeg forward inner_skull.surf outer_skull.surf outer_skin.surf \\
          --sensors rec-ave.fif --trans rec-trans.fif --grid 7 -o rec-fwd.fif
      eegmeg forward subjects/sub-01 --sensors rec-ave.fif --trans rec-trans.fif --cortex 4 -o rec-fwd.fif
      eegmeg forward template --sensors biosemi64 --grid 7 -o biosemi64-fwd.fif
      mpirun -n 8 eegmeg forward ernie.msh --sensors cap.csv --grid 3 --degree 2 -o ernie.h5
    """
    if not output.name.endswith((".fif", ".fif.gz")) and output.suffix.lower() not in (".h5", ".hdf5"):
        raise typer.BadParameter(f"{output} must end with -fwd.fif or .h5.", param_hint="-o")
    if skull_slope and output.name.endswith((".fif", ".fif.gz")):
        raise typer.BadParameter("FIF has no place for it. Write a .h5 file.", param_hint="--skull-slope")

    from eegmeg_fenicsx.core.progress import log, show_progress
    from eegmeg_fenicsx.pipeline.forward.from_files import write_forward_file

    show_progress()
    lead = write_forward_file(output, head, sensors, model, options.command_line(), skull_slope)
    log.info("Wrote {}: {:,} channels × {:,} columns.".format(output, *lead.shape))

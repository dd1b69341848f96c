from pathlib import Path
from typing import Annotated

import typer

from eegmeg_fenicsx.cli import options
from eegmeg_fenicsx.cli.forward_options import with_forward_options
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions


@with_forward_options
def signals(
    recording: options.Recording,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="Ends in _raw.fif, _epo.fif or _ave.fif.")
    ],
    *,
    condition: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="The trials or averages to take; may be repeated. [default: all]"),
    ] = None,
    window: Annotated[
        options.Span, typer.Option(metavar="MS MS", help="The times to keep. [default: all]")
    ] = None,
    baseline: Annotated[
        options.Span, typer.Option(metavar="MS MS", help="Subtract each trial's mean over these times.")
    ] = None,
    pass_band: options.PassBand = None,
    bad: options.Bads = None,
    cov: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="A -cov.fif, or a recording of noise. [default: the same at all sensors]"
        ),
    ] = None,
    ica: options.Ica = None,
    head: options.Head = None,
    lead_field: options.LeadField = None,
    atlas: options.Atlas = None,
    model: ForwardOptions,
) -> None:
    """Write each area's signed signal, for continuous data, trials or averages.

    MNE and mne-connectivity read the file. The options after --atlas are those of 'eegmeg forward'.

    \b
    Examples:
      eegmeg signals rest.edf -o rest-areas_raw.fif
      eegmeg signals rec_raw.fif --condition left --condition right --window -1000 2000 -o areas_epo.fif
    """
    from eegmeg_fenicsx.core.progress import log, show_progress
    from eegmeg_fenicsx.pipeline.maps.signals import area_signals

    show_progress()
    area_signals(
        recording,
        condition=condition,
        window=options.seconds(window),
        baseline=options.seconds(baseline),
        filter=pass_band,
        bads=bad or (),
        cov=cov,
        ica=ica,
        head=head,
        lead_field=lead_field,
        atlas=atlas,
        output=output,
        **vars(model),
    )
    log.info(f"Wrote {output}.")

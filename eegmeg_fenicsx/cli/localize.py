from pathlib import Path
from typing import Annotated

import typer

from eegmeg_fenicsx.cli import options
from eegmeg_fenicsx.cli.forward_options import with_forward_options
from eegmeg_fenicsx.cli.options import Span
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions
from eegmeg_fenicsx.pipeline.maps.methods import DEFAULT_MAP


@with_forward_options
def localize(
    recording: options.Recording,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="Folder for the results.")],
    *,
    sample: Annotated[
        bool,
        typer.Option("--sample", help="Sample the posterior, for credible regions and convergence figures."),
    ] = False,
    condition: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="The average to use, or the events to average; may be repeated."),
    ] = None,
    difference: Annotated[
        bool, typer.Option("--difference", help="Also localize the first condition minus each other one.")
    ] = False,
    window: Annotated[
        Span, typer.Option(metavar="MS MS", help="The times to localize. [default: from 0 on]")
    ] = None,
    peak: Annotated[
        bool, typer.Option("--peak", help="Narrow the window to the strongest response in it.")
    ] = False,
    each: Annotated[
        bool,
        typer.Option(
            "--each", help="Localize every event, and each group of them at its onset and its peak."
        ),
    ] = False,
    compare: Annotated[
        str | None,
        typer.Option(
            metavar="MASK", help="A lesion or a resection to measure the sources against. For research."
        ),
    ] = None,
    baseline: Annotated[
        Span,
        typer.Option(metavar="MS MS", help="Gives the offset and the noise. [default: before the stimulus]"),
    ] = None,
    band: Annotated[
        Span, typer.Option(metavar="HZ HZ", help="Localize the rhythm in this band, instead of an average.")
    ] = None,
    pass_band: options.PassBand = None,
    reject: Annotated[bool, typer.Option("--reject", help="Leave out trials of unusual amplitude.")] = False,
    bad: options.Bads = None,
    cov: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="A -cov.fif of single trials, or a recording of noise. [default: the baseline]",
        ),
    ] = None,
    ica: options.Ica = None,
    head: options.Head = None,
    lead_field: options.LeadField = None,
    atlas: options.Atlas = None,
    uncertainty: Annotated[
        str | None,
        typer.Option(
            metavar="AMOUNTS",
            help="How wrong the head model may be: none, template, shells, tissues, or deviations as in "
            "shift=3,turn=2,skull=0.5,anatomy=0.3,electrode=2. [default: by the head and its alignment]",
        ),
    ] = None,
    distributed: Annotated[
        bool, typer.Option("--distributed", help="Let the estimate spread, for more than a few dipoles.")
    ] = False,
    map: options.Map = DEFAULT_MAP,
    draws: Annotated[
        int, typer.Option(min=10, metavar="N", help="Draws kept in each of four chains.")
    ] = 1000,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Of the sampler.")] = 0,
    model: ForwardOptions,
) -> None:
    """Find and name the sources of a recording, and write results and a report.

    The options after --seed are those of 'eegmeg forward'. The lead field is made once, and then reused.

    \b
    Examples:
      eegmeg localize rec-ave.fif --peak --sample -o results
      eegmeg localize rec-epo.fif --head subjects/anna --trans rec-trans.fif \\
          --condition rare --condition frequent --difference --window 300 450 --sample -o results
      eegmeg localize task.bdf --condition 12 --filter 0.5 30 --reject --sample -o results
      eegmeg localize rest.edf --band 8 12 --sample -o results
      eegmeg localize eeg.edf --condition spike --each --compare lesion-mni.nii.gz -o results
      mpirun -n 4 eegmeg localize rec-ave.fif --lead-field rec.h5 --cov rec-cov.fif \\
          --window 15 25 --bad "EEG 053" --sample --mri T1.mgz -o results
    """
    from eegmeg_fenicsx.core.progress import log, show_progress
    from eegmeg_fenicsx.pipeline.localize import job

    show_progress()
    found = job.localize(
        recording,
        condition=condition,
        difference=difference,
        window=options.seconds(window),
        peak=peak,
        each=each,
        compare=compare,
        baseline=options.seconds(baseline),
        band=band,
        filter=pass_band,
        reject=reject,
        bads=bad or (),
        cov=cov,
        ica=ica,
        head=head,
        lead_field=lead_field,
        atlas=atlas,
        sample=sample,
        draws=draws,
        seed=seed,
        uncertainty=uncertainty,
        distributed=distributed,
        map=map,
        output=output,
        command=options.command_line(),
        **vars(model),
    )
    report = output / "report.html"
    log.info(f"\n{found}\n\nWrote {output}." + (f" Open {report}." if report.exists() else ""))

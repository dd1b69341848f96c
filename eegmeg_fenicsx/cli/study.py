import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from eegmeg_fenicsx.cli import options
from eegmeg_fenicsx.cli.forward_options import with_forward_options
from eegmeg_fenicsx.cli.localize import localize
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions

_FOR_ONE_PERSON = ("recording", "peak", "each", "compare")


def _with_localize_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags of `localize` that it does not define itself."""
    own = {name: it for name, it in inspect.signature(command).parameters.items() if name != "flags"}
    shared = inspect.signature(inspect.unwrap(localize)).parameters
    more = [it for name, it in shared.items() if name not in (*own, *_FOR_ONE_PERSON)]
    command.__signature__ = inspect.Signature([*own.values(), *more])  # type: ignore[attr-defined]
    return command


@with_forward_options
@_with_localize_options
def study(
    inputs: Annotated[
        list[Path], typer.Argument(metavar="INPUT...", help="A BIDS folder, its derivatives, or recordings.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="Folder for the results.")],
    *,
    difference: Annotated[
        bool, typer.Option("--difference", help="Test the first condition minus each other one.")
    ] = False,
    participant_label: Annotated[
        list[str] | None, typer.Option(metavar="LABEL", help="Take only this person; may be repeated.")
    ] = None,
    task: Annotated[str | None, typer.Option(metavar="LABEL", help="Needed if there are several.")] = None,
    session: Annotated[str | None, typer.Option(metavar="LABEL", help="[default: all, combined]")] = None,
    group: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Compare the groups of this column. [default: 'group', if any]"),
    ] = None,
    participants: Annotated[
        Path | None, typer.Option(metavar="FILE", help="[default: the BIDS folder's participants.tsv]")
    ] = None,
    subjects_dir: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Of FreeSurfer's or SimNIBS's folders. [default: in derivatives]"),
    ] = None,
    permutations: Annotated[int, typer.Option(min=20, metavar="N", help="For each test.")] = 1024,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the plan, and do nothing.")] = False,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Of the permutations and the sampler.")] = 0,
    model: ForwardOptions,
    **flags: Any,
) -> None:
    """Localize each person of a study, test the group's effects, and say where they are.

    The options after --seed are those of 'eegmeg localize'. People are shared among the ranks of mpirun,
    or the jobs of a Slurm array. Whoever is done is not done again.

    \b
    Examples:
      eegmeg study bids --condition rare --condition frequent --difference -o results
      mpirun -n 8 eegmeg study sub-*-ave.fif --condition tone --window 50 150 -o results
    """
    from eegmeg_fenicsx.core.progress import log, show_progress
    from eegmeg_fenicsx.pipeline.study import job

    show_progress()
    flags |= {name: options.seconds(flags[name]) for name in ("window", "baseline")}
    flags |= {"bads": flags.pop("bad") or (), "filter": flags.pop("pass_band")}
    found = job.study(
        inputs,
        output=output,
        difference=difference,
        participant_label=participant_label or (),
        task=task,
        session=session,
        group=group,
        participants=participants,
        subjects_dir=subjects_dir,
        permutations=permutations,
        dry_run=dry_run,
        seed=seed,
        command=options.command_line(),
        **flags,
        **vars(model),
    )
    log.info(f"\n{found}")
    if found.failed:
        raise ValueError(" ".join(f"{name} is left out: {error}" for name, error in found.failed.items()))

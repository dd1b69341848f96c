"""The `eegmeg` command. Each command imports what it needs when it runs, so that --help answers at once."""

from typing import Annotated

import typer

from eegmeg_fenicsx import __version__
from eegmeg_fenicsx.cli.check import check
from eegmeg_fenicsx.cli.demo import demo
from eegmeg_fenicsx.cli.forward import forward
from eegmeg_fenicsx.cli.localize import localize
from eegmeg_fenicsx.cli.mesh import mesh
from eegmeg_fenicsx.cli.process import run
from eegmeg_fenicsx.cli.segment import segment
from eegmeg_fenicsx.cli.signals import signals
from eegmeg_fenicsx.cli.study import study

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (localize, study, signals, forward, check, segment, mesh, demo):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Localize the sources of EEG and MEG with finite elements, and say how sure that is.

    Lengths are in millimetres and times in milliseconds. Every command also runs under mpirun.

    \b
    Examples:
      eegmeg localize rec-ave.fif --peak --sample -o results
      eegmeg forward subjects/anna --sensors rec-ave.fif --trans rec-trans.fif --grid 5 -o rec-fwd.fif
      eegmeg demo
    """
    if version or context.invoked_subcommand is None:
        typer.echo(f"eegmeg-fenicsx {__version__}" if version else context.get_help())
        raise typer.Exit


def main() -> None:
    run(app)

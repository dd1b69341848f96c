import runpy
import sys
from pathlib import Path
from typing import Annotated

import typer


def demo(
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="DIR", help="Folder for the summary, pictures and report."),
    ] = Path("results"),
    paper: Annotated[bool, typer.Option("--paper", help="Draw the paper's 50,000 samples.")] = False,
) -> None:
    """Run the paper's experiment on the template head.

    \b
    Examples:
      eegmeg demo
      mpirun -n 8 eegmeg demo --output results --paper
    """
    from eegmeg_fenicsx.core.parallel import on_root, or_world
    from eegmeg_fenicsx.pipeline.localize.results_folder import require_room

    on_root(or_world(None), lambda: require_room(output, []))
    # The wheel carries the script inside the package, and a checkout has it alongside.
    package = Path(__file__).parents[1]
    folder = package if (package / "demos").is_dir() else package.parent
    script = str(folder / "demos" / "realistic_head.py")
    sys.argv = [script, f"--output={output}", *["--paper"] * paper]
    runpy.run_path(script, run_name="__main__")

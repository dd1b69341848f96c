"""The arguments and options that several commands share."""

import math
import shlex
import sys
from typing import Annotated, Literal

import typer

from eegmeg_fenicsx.pipeline.forward.options import parse_conductivities
from eegmeg_fenicsx.pipeline.maps.methods import MAP_METHODS


def positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter(f"it must be above zero, not {value:g}.")
    return value


def not_negative(value: float | None) -> float | None:
    if value is not None and not 0 <= value < math.inf:
        raise typer.BadParameter(f"it must be zero or more, not {value:g}.")
    return value


SensorUnit = Annotated[
    Literal["m", "cm", "mm"] | None, typer.Option(help="Unit of an electrode table. [default: from its size]")
]
Trans = Annotated[
    str | None,
    typer.Option(
        metavar="FILE",
        help="Between the sensors' frame and the head's, either way: a -trans.fif file or a 4 x 4 "
        "matrix as text. Or the three fiducials in the head's frame.",
    ),
]
Positions = Annotated[
    str | None,
    typer.Option(
        metavar="FILE", help="The electrodes' positions for a recording: a file, or a montage name."
    ),
]
Markers = Annotated[
    list[str] | None,
    typer.Option(
        metavar="FILE",
        help="A KIT recording's .mrk, .elp or .hsp file; may be repeated. [default: those beside it]",
    ),
]
Only = Annotated[Literal["eeg", "meg"] | None, typer.Option(help="Use only these channels of a recording.")]
Map = Annotated[
    str, typer.Option(metavar="METHOD", help=f"The distributed map of the epoch: {', '.join(MAP_METHODS)}.")
]
Span = tuple[float, float] | None
Recording = Annotated[
    str, typer.Argument(metavar="RECORDING", help="Evoked, epoched or continuous data that MNE reads.")
]
PassBand = Annotated[
    Span,
    typer.Option("--filter", metavar="HZ HZ", help="Band-pass the recording first; 0 leaves a side open."),
]
Bads = Annotated[list[str] | None, typer.Option(metavar="CHANNEL", help="Leave out; may be repeated.")]
Ica = Annotated[
    str | None, typer.Option(metavar="FILE", help="The -ica.fif or .set file that cleaned the recording.")
]
Head = Annotated[
    list[str] | None,
    typer.Option(
        "--head",
        metavar="HEAD",
        help="A subject's folder, a label volume, a mesh or a template; repeat it for surfaces. "
        "[default: mni152]",
    ),
]
LeadField = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="From 'eegmeg forward', or any MNE -fwd.fif, in place of --head."),
]
Atlas = Annotated[
    str | None,
    typer.Option(
        metavar="FILE", help="A volume of numbered areas, or 'aal'. [default: the head's own, or AAL]"
    ),
]
SENSORS_HELP = "A recording that MNE reads, a montage name, or a table of electrodes."


def metres(millimetres: float | None) -> float | None:
    return None if millimetres is None else millimetres / 1e3


def seconds(span: Span) -> Span:
    return span and (span[0] / 1e3, span[1] / 1e3)


def conductivities(texts: list[str]) -> dict[str, float]:
    try:
        return parse_conductivities(",".join(texts))
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--conductivity") from None


def command_line() -> str:
    return shlex.join(["eegmeg", *sys.argv[1:]])

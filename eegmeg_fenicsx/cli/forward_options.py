"""The flags that say how to make a forward model, which `forward` and `localize` share."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from eegmeg_fenicsx.cli.head_options import Labels, Mri, Size, Unit
from eegmeg_fenicsx.cli.options import (
    Markers,
    Only,
    Positions,
    SensorUnit,
    Trans,
    conductivities,
    metres,
    not_negative,
    positive,
)
from eegmeg_fenicsx.pipeline.forward.options import DEFAULT_TOLERANCE, ForwardOptions


def _millimetres(help: str, callback: Callable[[Any], Any] = positive) -> Any:
    return typer.Option(metavar="MM", callback=callback, help=help)


def _forward_options(
    trans: Trans = None,
    grid: Annotated[float | None, _millimetres("Dipoles on a grid of this spacing.")] = None,
    cortex: Annotated[
        float | None, _millimetres("Dipoles in the cortex at this spacing, with its normals.")
    ] = None,
    sources: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="Dipoles at the points of a -src.fif file, or auto: as suits the head."
        ),
    ] = None,
    conductivity: Annotated[
        list[str] | None,
        typer.Option(metavar="TISSUE=S/M,...", help="By name or tag, as in brain=0.3,skull=0.006."),
    ] = None,
    source_tissue: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="Holds sources; may be repeated. [default: grey matter, brain or innermost]"
        ),
    ] = None,
    degree: Annotated[
        int, typer.Option(min=1, max=2, metavar="1|2", help="Of the potential's elements.")
    ] = 1,
    size: Size = None,
    margin: Annotated[
        float | None,
        _millimetres(
            "Keep the grid this far inside its tissue. [default: 5 with up to three tissues, else 0]",
            not_negative,
        ),
    ] = None,
    tolerance: Annotated[
        float, _millimetres("Move --sources this far into their tissue, at most.", not_negative)
    ] = 1e3 * DEFAULT_TOLERANCE,
    radius: Annotated[
        float | None,
        _millimetres("Of the electrodes; 0 is a point. [default: the file's, or 5]", not_negative),
    ] = None,
    impedance: Annotated[
        float | None,
        typer.Option(
            metavar="OHM", callback=positive, help="Of the electrodes. [default: the file's, or 5000]"
        ),
    ] = None,
    unit: Unit = None,
    sensor_unit: SensorUnit = None,
    only: Only = None,
    labels: Labels = None,
    mri: Mri = None,
    positions: Positions = None,
    markers: Markers = None,
) -> ForwardOptions:
    """Each parameter is a flag of the commands that make a forward model."""
    given = conductivities(conductivity or [])
    try:
        return ForwardOptions(
            size=metres(size),
            unit=unit,
            labels=labels,
            mri=mri,
            conductivity=given,
            trans=trans,
            positions=positions,
            markers=tuple(markers or ()),
            sensor_unit=sensor_unit,
            only=only,
            radius=metres(radius),
            impedance=impedance,
            grid=metres(grid),
            cortex=metres(cortex),
            sources=sources,
            source_tissue=tuple(source_tissue or ()),
            margin=metres(margin),
            tolerance=tolerance / 1e3,
            degree=degree,
        )
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


def with_forward_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command all flags of a forward model, which it receives as its keyword `model`."""
    shared = inspect.signature(_forward_options).parameters
    own = [each for each in inspect.signature(command).parameters.values() if each.name != "model"]

    @functools.wraps(command)
    def with_flags(**given: Any) -> None:
        model = _forward_options(**{name: given.pop(name) for name in shared})
        command(**given, model=model)

    # Typer makes a command's flags from these two.
    flags = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *shared.values())]
    with_flags.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {each.name: each.annotation for each in flags}
    return with_flags

"""Plates: rows of panels. A figure stacks them, and the report lets their panels flow with the page."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.figure import Figure

from eegmeg_fenicsx.io.atomic import PathLike, atomic_file

INK, MUTED = "#1c2430", "#66707f"
# Okabe and Ito's colours, which readers with any colour vision tell apart.
SERIES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
# Plasma without its palest end, which would vanish against a light background.
SEQUENTIAL = ListedColormap(matplotlib.colormaps["plasma"](range(225)))
DIVERGING = matplotlib.colormaps["coolwarm"]

_PANEL_INCHES = 3.3
_STYLE: Any = {
    "font.size": 9,
    "text.color": INK,
    "text.parse_math": False,  # users' names may hold a $
    "axes.titlesize": 10,
    "axes.titley": 1,
    "axes.labelcolor": MUTED,
    "axes.edgecolor": "#c3c9d2",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": f"cycler(color={SERIES})",
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "legend.frameon": False,
    "legend.fontsize": 8,
}


class Scale(NamedTuple):
    """A colour bar. The label gives the unit."""

    label: str
    low: float
    high: float
    colours: Colormap = SEQUENTIAL

    def mappable(self) -> ScalarMappable:
        return ScalarMappable(Normalize(self.low, self.high), self.colours)


class Panel(NamedTuple):
    title: str
    draw: Callable[[Axes], object]


@dataclass(frozen=True)
class Plate:
    """Panels that belong together. `aspect` is each one's height over its width."""

    title: str
    panels: Sequence[Panel]
    scale: Scale | None = None
    aspect: float = 1.0


class ShowableFigure(Figure):
    """A figure that notebooks display although pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        return _encoded(self, "png", dpi=110)


def compose(plates: Sequence[Plate], title: str = "", path: PathLike | None = None) -> Figure:
    """Stack plates into one figure, of at most four panels across, and save it if a path is given."""
    columns = min(4, max(len(plate.panels) for plate in plates))
    rows = [-(-len(plate.panels) // columns) for plate in plates]
    heights = [count * plate.aspect * _PANEL_INCHES + 0.3 for count, plate in zip(rows, plates, strict=True)]
    with matplotlib.rc_context(_STYLE):
        figure = ShowableFigure((columns * _PANEL_INCHES + 0.9, sum(heights) + 0.3), layout="constrained")
        figure.suptitle(title, fontsize=13, fontweight="bold")
        bands = figure.subfigures(len(plates), squeeze=False, height_ratios=heights)
        for band, plate, count in zip(bands.flat, plates, rows, strict=True):
            band.suptitle(plate.title, x=0.01, ha="left", fontsize=10, fontweight="bold")
            for place, panel in enumerate(plate.panels, 1):
                panel.draw(band.add_subplot(count, columns, place, title=panel.title))
            if plate.scale:
                band.colorbar(
                    plate.scale.mappable(), ax=band.axes, label=plate.scale.label, shrink=0.75, pad=0.02
                )
        if path is not None:
            with atomic_file(path) as temporary:
                figure.savefig(temporary, dpi=130)
    return figure


def panel_image(panel: Panel, aspect: float) -> bytes:
    """Draw one panel, without its title, as a WebP image that stays sharp on a dense screen."""
    height = aspect * _PANEL_INCHES
    with matplotlib.rc_context(_STYLE):
        figure = Figure((_PANEL_INCHES, height))
        # Fixed margins halve the time that a layout engine takes, and keep the panels in line.
        figure.subplots_adjust(0.19, 0.48 / height, 0.96, 1 - 0.16 / height)
        panel.draw(axes := figure.add_subplot())
        if not axes.axison:
            figure.subplots_adjust(left=0.02, bottom=0.02, right=0.98, top=0.98)
        return _encoded(figure, "webp", dpi=200, pil_kwargs={"quality": 90, "method": 2})


def _encoded(figure: Figure, kind: str, **options: Any) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format=kind, **options)
    return stream.getvalue()

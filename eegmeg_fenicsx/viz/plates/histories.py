"""Sample histories, one colour for each chain."""

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.results import Posterior
from eegmeg_fenicsx.viz.drawing.colours import SERIES
from eegmeg_fenicsx.viz.drawing.marks import Axis, Lines, Panel, Plate, curves
from eegmeg_fenicsx.viz.plates.views import MM
from eegmeg_fenicsx.viz.subject.findings import MOST_PEAKS, NANO

_MOST_DRAWS = 500
_TRACES = {
    "source_count": ("Number of sources", "count", 1.0),
    "log_likelihood": ("Log-likelihood", "nats", 1.0),
    "peak_amplitude": ("Strongest current", "nA·m", NANO),
    "peak_theta": ("Largest θ", "nA²·m²", NANO**2),
}


def history_plate(posterior: Posterior) -> Plate:
    """Each source's least certain coordinate, then the sampler's traces."""
    panels = []
    for number, source in enumerate(posterior.sources[:MOST_PEAKS], 1):
        axis = int(np.nansum((source.draws - source.position) ** 2, axis=(0, 1)).argmax())
        title = f"Source {number}, R-hat {source.rhat:.3f}"
        panels.append(_chain_panel(title, MM * source.draws[..., axis], f"{'xyz'[axis]} (mm)"))
    for name, trace in posterior.traces.items():
        title, unit, factor = _TRACES.get(name, (name, "SI units", 1.0))
        panels.append(_chain_panel(f"{title}, R-hat {posterior.rhat[name]:.3f}", factor * trace, unit))
    return Plate("The draws of each chain", panels, aspect=0.62)


def _chain_panel(title: str, trace: Floats, unit: str) -> Panel:
    draws = np.arange(0, trace.shape[1], -(-trace.shape[1] // _MOST_DRAWS))
    shown = trace[:, draws].astype(np.float64)
    if shown.min() > 0 and shown.max() > 100 * shown.min():
        shown, unit = np.log10(shown), f"log₁₀ of {unit}"
    marks = [
        Lines(curves(1.0 * draws, chain), SERIES[number % len(SERIES)], 0.5, 0.7)
        for number, chain in enumerate(shown)
    ]
    x = Axis.around("draw", 1.0 * draws, 0.02, whole=True)
    return Panel(title, x, Axis.around(unit, shown, whole=unit == "count"), marks)

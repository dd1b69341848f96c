"""The colours of all pictures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eegmeg_fenicsx.core.arrays import Floats

type Pixels = NDArray[np.uint8]

INK, MUTED, FAINT = "#1c2430", "#66707f", "#c3c9d2"
TRUTH_COLOUR, REGION_COLOUR = "#00a651", "#00b8d9"
MASK_COLOUR = TRUTH_COLOUR  # a recording has a mask, and a simulation a truth
# Okabe and Ito's colours, which readers with any colour vision tell apart.
SERIES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
# Plasma without its palest end, which would vanish against a light background; and Moreland's cool-warm.
SEQUENTIAL = (
    "#0d0887",
    "#46039f",
    "#7201a8",
    "#9a169f",
    "#bc3587",
    "#d6556d",
    "#eb7655",
    "#fa9b3d",
    "#fdc527",
)
# For a distributed map, which must not look like the sources' current. Noise is white.
HEAT = ("#ffffff", "#ffe9a3", "#fdb04f", "#f0612a", "#c21a27", "#67001f")
DIVERGING = (
    "#3b4cc0",
    "#6282ea",
    "#8db0fe",
    "#b9d0f9",
    "#dddcdc",
    "#f5c4ac",
    "#f4987a",
    "#dd5f4b",
    "#b40426",
)


class Scale(NamedTuple):
    """A colour bar. The label gives the unit, and the colours are evenly spaced from `low` to `high`."""

    label: str
    low: float
    high: float
    colours: Sequence[str] = SEQUENTIAL

    def paint(self, values: Floats) -> Pixels:
        """Return red, green and blue along a new last axis."""
        stops = np.linspace(self.low, self.high, len(self.colours))
        channels = np.transpose([rgb(colour) for colour in self.colours])
        return np.stack([np.interp(values, stops, each) for each in channels], axis=-1).astype(np.uint8)


def rgb(colour: str) -> list[int]:
    return list(bytes.fromhex(colour.removeprefix("#")))


def translucent(colours: Pixels, opacity: Floats) -> Pixels:
    """Add an opacity from 0 to 1 as the fourth channel."""
    return np.concatenate([colours, (255 * opacity)[..., None].astype(np.uint8)], axis=-1)

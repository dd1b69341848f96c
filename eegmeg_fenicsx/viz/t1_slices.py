"""The tissues of a T1, as outlines over it. Nothing here communicates."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.ndimage import gaussian_filter, map_coordinates

from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.head.geometry import LabelVolume

_OUTLINES = {
    "white matter": "#4a7dff",
    "brain": "#ff5fa8",
    "inner skull": "#2fe0e0",
    "outer skull": "#f0c33c",
    "scalp": "#7ddc4a",
}
# In millimetres of MNI152: each slice's axis and place, and what is shown along each axis.
_SLICES = ((0, 8), (1, 15), (1, -55), (0, -42), (2, -22), (2, 28))
_LIMITS = np.array([[-108, 108], [-142, 118], [-112, 118]])
_ENDS = ("LR", "PA", "IS")
_PIXEL = 0.7
_WHITE = 1.35  # times white matter's brightness


def t1_figure(volume: LabelVolume, brightness: Floats, to_mni: Floats) -> Figure:
    """Draw six slices of an image that has the volume's voxels, with white matter at 1."""
    figure = Figure(figsize=(12, 8.7), dpi=100, facecolor="black")
    figure.subplots_adjust(0, 0.04, 1, 0.97, 0.01, 0.07)
    panels = figure.subplots(2, 3, width_ratios=[260, 216, 216])
    to_voxels = np.linalg.inv(to_mni @ volume.affine)
    for panel, (normal, place) in zip(panels.flat, _SLICES, strict=True):
        plane = [axis for axis in range(3) if axis != normal]
        across, up = np.meshgrid(*(np.arange(low, high, _PIXEL) for low, high in _LIMITS[plane]))
        points = np.full((*across.shape, 3), float(place))
        points[..., plane[0]], points[..., plane[1]] = across, up
        indices = np.moveaxis(transformed(to_voxels, points / 1e3), -1, 0)
        image, tags = (
            map_coordinates(brightness, indices, order=1),
            map_coordinates(volume.labels, indices, order=0),
        )
        panel.imshow(image, "gray", vmin=0, vmax=_WHITE, origin="lower")
        for tag, colour in enumerate(_OUTLINES.values(), 1):
            if (inside := (tags > 0) & (tags <= tag)).any():
                panel.contour(
                    gaussian_filter(inside * 1.0, 0.8),
                    [0.5],
                    colors=colour,
                    linewidths=0.4 if tag < 3 else 0.8,
                )
        for letter, x in zip(_ENDS[plane[0]], (0.02, 0.98), strict=True):
            panel.text(x, 0.95, letter, transform=panel.transAxes, ha="center", color="white")
        panel.set_title(
            f"{'xyz'[normal]} ≈ {place} mm in MNI".replace("-", "−"), color="white", fontsize=10, pad=2
        )
        panel.set_axis_off()
    handles = [Line2D([], [], color=colour, label=name) for name, colour in _OUTLINES.items()]
    figure.legend(handles=handles, loc="lower center", ncols=5, frameon=False, labelcolor="white")
    return figure

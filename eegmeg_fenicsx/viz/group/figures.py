"""The figures of a study, by Matplotlib and nilearn. Matplotlib loads when the first is drawn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import stdtrit

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.viz.drawing.colours import DIVERGING, FAINT, HEAT, INK, REGION_COLOUR, SERIES

_FINER = 4  # voxels of the picture for each step of the grid
_VIEWS = {"x": (1, 2), "y": (0, 2), "z": (0, 1)}


@dataclass(frozen=True, eq=False)
class Courses:
    """Each group's (people, times) in nA·m."""

    times: Floats
    groups: Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class EffectPicture:
    """The mean in the effect's window, at `points` in MNI space on a grid of this `step`, in metres."""

    points: Floats
    step: float
    values: Floats
    courses: Courses | None


@dataclass(frozen=True, eq=False)
class TestPicture:
    """A test and its effects as summary.json has them, the heights at each scale, and that for p = 0.05."""

    test: Mapping[str, Any]
    edges: Floats
    heights: Mapping[str, Floats]
    needed: float
    effects: Sequence[tuple[Mapping[str, Any], EffectPicture]]


def statistic_figure(shown: TestPicture) -> Any:
    figure, axes = _plot("Statistic")
    for colour, (name, heights) in zip((INK, *SERIES), shown.heights.items(), strict=False):
        axes.stairs(heights, 1e3 * shown.edges, color=colour, linewidth=1.5, baseline=None, label=name)
    axes.axhline(shown.needed, color=INK, linestyle=":", linewidth=1, label="p = 0.05")
    for window in sorted({tuple(effect["window_ms"]) for effect, _ in shown.effects}):
        axes.axvspan(*window, color=REGION_COLOUR, alpha=0.18, linewidth=0)
    axes.set_ylim(bottom=0)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def course_figure(effect: Mapping[str, Any], courses: Courses) -> Any:
    figure, axes = _plot("Current (nA·m)")
    times = 1e3 * courses.times
    for number, (name, people) in enumerate(courses.groups.items()):
        mean, count = people.mean(axis=0), len(people)
        error = stdtrit(count - 1, 0.975) * people.std(axis=0, ddof=1) / np.sqrt(count)
        axes.fill_between(times, mean - error, mean + error, color=SERIES[number], alpha=0.2, linewidth=0)
        axes.plot(times, mean, color=SERIES[number], label=f"{name} (n = {count})".replace("$", r"\$"))
    axes.axhline(0, color=FAINT, zorder=0)
    axes.axvspan(*effect["window_ms"], color=REGION_COLOUR, alpha=0.18, linewidth=0)
    axes.legend(frameon=False)
    return figure


def brain_figure(effect: Mapping[str, Any], shown: EffectPicture, unit: str) -> Any:
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.figure import Figure
    from matplotlib.patches import Circle
    from nilearn.plotting import plot_glass_brain

    figure, signed, image = Figure(figsize=(7.5, 2.9)), shown.courses is None, _image(shown)
    top = float(np.abs(image.get_fdata()).max())
    display = plot_glass_brain(
        image,
        figure=figure,
        axes=figure.add_axes((0, 0, 0.93, 1)),
        cmap=LinearSegmentedColormap.from_list("", DIVERGING if signed else HEAT),
        plot_abs=not signed,
        vmin=-top if signed else 0,
        vmax=top,
        threshold=top / 2,
        colorbar=True,
        cbar_tick_format="%.2g",
    )
    figure.text(0.995, 0.5, unit, rotation=90, ha="right", va="center")
    for name, view in display.axes.items():
        centre = tuple(effect["mni_mm"][axis] for axis in _VIEWS[name])
        view.ax.add_artist(
            Circle(centre, effect["radius_mm"], fill=False, color=SERIES[0], linewidth=2, zorder=1e4)
        )
        if effect["placed"]:
            view.ax.add_artist(Circle(centre, 2.5, color=SERIES[0], zorder=1e4))
    return figure


def _plot(quantity: str) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 2.3), layout="constrained")
    axes = figure.add_subplot(xlabel="Time (ms)", ylabel=quantity, xmargin=0)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _image(shown: EffectPicture) -> Any:
    """Interpolate between the grid's points, whose cubes would hide the brain's outline."""
    import nibabel

    corner, voxel = shown.points.min(axis=0) - shown.step, shown.step / _FINER
    indices = np.rint((shown.points - corner) / voxel).astype(int)
    sums, weights = np.zeros((2, *(indices.max(axis=0) + _FINER + 1)))
    sums[tuple(indices.T)], weights[tuple(indices.T)] = shown.values, 1
    sums, weights = (gaussian_filter(each, _FINER / 2, mode="constant") for each in (sums, weights))
    volume = np.divide(sums, weights, out=np.zeros_like(sums), where=weights > 0.3 * weights.max())
    return nibabel.Nifti1Image(volume, nibabel.affines.from_matvec(1e3 * voxel * np.eye(3), 1e3 * corner))

"""One contrast in a group, or between two: its test, and each effect's time and place.

People's records are read one at a time, so that memory hardly grows with their number. Nothing here
communicates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import ndimage

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.maps import permutations
from eegmeg_fenicsx.pipeline.study import places
from eegmeg_fenicsx.pipeline.study.grid import common_grid
from eegmeg_fenicsx.pipeline.study.records import Record

LEVEL = 0.05
BINS = 25  # of the window. The background is slow, so that longer ones gain nothing.
_SAME_PATTERN = 0.7  # the least cosine between the maps of two bins that belong to one effect
_MOST_EFFECTS = 6

type Reader = Callable[[], Sequence[Record]]  # gives one person's sittings


@dataclass(frozen=True, eq=False)
class Effect:
    """`window` is in seconds, and `mni` and the 90% `radius` in metres. `bins` are those of the window."""

    p: float
    window: tuple[float, float]
    bins: slice
    mni: Floats
    radius: float


@dataclass(frozen=True, eq=False)
class Tested:
    """A test and what it found.

    Attributes:
        outcome: The statistic, and its clusters under the null hypothesis.
        edges: Of the time bins, in seconds.
        mean: (points, components, bins), of the people or of the first group minus the second. It is a
            current in A·m, or a band's relative change, or the logarithm of its power.
        effects: Strongest first.
    """

    outcome: permutations.Outcome
    edges: Floats
    mean: Floats
    effects: list[Effect]

    @property
    def p(self) -> float:
        return self.outcome.p(self.outcome.masses[0])


def run_test(groups: Sequence[Sequence[Reader]], count: int, seed: int) -> Tested:
    """Test one group against zero, or two against each other, with `count` permutations."""
    people = [read for group in groups for read in group]
    edges, first, points = _edges(people), len(groups[0]), common_grid().points
    shape = (3, len(edges) - 1) if len(people[0]()[0].times) else (1, 1)
    values: Any = np.empty((len(people), len(points), *shape), np.float32)
    variances = np.empty(values.shape[:2])
    for row, read in enumerate(people):
        values[row], variances[row] = _binned(read(), edges)
    mean = values[:first].mean(axis=0, dtype=float) - (values[first:].mean(axis=0) if groups[1:] else 0)
    levels = variances.mean(axis=1, dtype=float).clip(1e-300)
    if groups[1:]:  # a weight for each person would turn their noise into a difference between the groups
        values /= np.float32(np.sqrt(levels.mean()))
        outcome = permutations.between_groups(values, first, count, seed)
    else:
        values /= np.sqrt(levels, dtype=float)[:, None, None, None]
        outcome = permutations.within_people(values, (1 / levels) @ variances, count, seed)
    effects = []
    for bins, p in _stretches(outcome, mean):
        window = float(edges[bins.start]), float(edges[bins.stop])
        if values.shape[2] == 1:
            maps = np.array([averaged(read(), _band_amplitude) for read in people])[..., None]
        elif groups[1:]:
            maps = values[..., bins].mean(axis=3)
        else:
            maps = _scans(people, window, 2 * (edges[1] - edges[0]))
        by_group = np.split(maps, [first][: len(groups) - 1])
        effects.append(Effect(p, window, bins, *places.place(by_group, points, seed)))
    return Tested(outcome, edges, mean, effects)


def averaged(sittings: Sequence[Record], value: Callable[[Record], Floats]) -> Floats:
    """Combine a person's sittings by their trials."""
    return np.average([value(each) for each in sittings], axis=0, weights=[it.weight for it in sittings])


def band_powers(record: Record) -> Floats:
    """Return (conditions, points) in (A·m)²."""
    return np.array(
        [np.square(record.currents(root), dtype=float).sum(axis=(1, 2)) for root in record.series]
    )


def _edges(people: Sequence[Reader]) -> Floats:
    """Split the window that all people share. No bin is shorter than anybody's samples."""
    outlines = [(each.window, each.times[:2]) for read in people for each in read()]
    start, end = max(window[0] for window, _ in outlines), min(window[1] for window, _ in outlines)
    if not len(outlines[0][1]):
        return np.array([start, end])
    if end < start:
        raise ValueError("The people's epochs have no time in common. Give a --window that all of them hold.")
    step = max(np.ptp(times) for _, times in outlines)
    return np.linspace(start, end, 1 + int(np.clip((end - start) / max(step, 1e-9) + 1e-6, 1, BINS)))


def _binned(sittings: Sequence[Record], edges: Floats) -> tuple[Floats, Floats]:
    """Return a person's values, and each point's mean square in bins of that length all over the epoch."""
    if not len(sittings[0].times):
        values = averaged(sittings, _band_value)[:, None, None]
        return values, values[:, 0, 0] ** 2
    first, last = max(each.times[0] for each in sittings), min(each.times[-1] for each in sittings)
    count = int(np.clip((last - first) / max(edges[1] - edges[0], 1e-9), 1, 4 * BINS))
    width, starts = edges[1] - edges[0], np.linspace(first, max(last - (edges[1] - edges[0]), first), count)
    spans = [*pairwise(edges), *((start, start + width) for start in starts)]
    currents = averaged(sittings, lambda each: each.currents(each.contrast @ _means(each.times, spans)))
    return currents[..., : len(edges) - 1], np.square(currents).sum(axis=1).mean(axis=1)


def _means(times: Floats, spans: Sequence[tuple[float, float]]) -> Floats:
    """Return the (times, spans) matrix that averages over each span, by how much of each sample it covers."""
    half, (starts, ends) = np.ptp(times[:2]) / 2 or 1.0, np.transpose(spans)
    shares = (
        np.minimum(times[:, None] + half, ends + 1e-9) - np.maximum(times[:, None] - half, starts)
    ).clip(0)
    return shares / shares.sum(axis=0)


def _band_value(record: Record) -> Floats:
    """A difference is taken relative to the pooled power, where a logarithm would favour more trials."""
    powers = band_powers(record)
    pooled = np.average(powers, axis=0, weights=record.trials)
    seen = np.where(pooled > 0, pooled, 1)
    return np.log(seen * 1e18) * (pooled > 0) if len(powers) == 1 else (powers[0] - powers[1]) / seen


def _band_amplitude(record: Record) -> Floats:
    """A ratio of powers is alike wherever one source dominates, so only amplitudes can place that source."""
    powers = band_powers(record)
    if len(powers) == 1:
        return np.sqrt(powers[0])
    change = (powers[0] - powers[1]) / (powers.mean() or 1)
    return np.sign(change) * np.sqrt(np.abs(change))


def _stretches(outcome: permutations.Outcome, mean: Floats) -> list[tuple[slice, float]]:
    """Return runs of bins that keep one pattern, with their p, smallest first.

    The run around a cluster's peak has the cluster's p. Any other must be significant by its own mass.
    """
    heights, found = outcome.heights, []
    patterns = mean.reshape(-1, len(heights)) / np.linalg.norm(mean, axis=(0, 1)).clip(1e-300)
    clusters, count = ndimage.label(heights > permutations.CLUSTER_FORMING)
    for members in (clusters == number + 1 for number in range(count)):
        free = members.copy()
        while free.any():
            peak = int(np.where(free, heights, -1).argmax())
            gaps = np.flatnonzero(~(free & (patterns[:, peak] @ patterns > _SAME_PATTERN)))
            bins = slice(gaps[gaps < peak].max(initial=-1) + 1, gaps[gaps > peak].min(initial=len(free)))
            mass = heights[members if np.array_equal(free, members) else bins].sum()
            free[bins] = False
            found.append((bins, outcome.p(mass), mass))
    found.sort(key=lambda each: -each[2])
    return [(bins, p) for bins, p, _ in found[:_MOST_EFFECTS] if p <= LEVEL]


def _scans(people: Sequence[Reader], window: tuple[float, float], margin: float) -> Floats:
    """Return (people, points, 1). A point that somebody's sources do not reach has their median."""
    scans = np.array([averaged(read(), lambda it: places.dipole_scan(it, window, margin)) for read in people])
    return np.where(scans > 0, scans, np.median(scans, axis=1, keepdims=True))[..., None]

"""One contrast in a group, or between two: its test, and each effect's time and place.

People's records are read one at a time, so that memory hardly grows with their number. Nothing here
communicates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from eegmeg_fenicsx.core.arrays import Bools, Floats
from eegmeg_fenicsx.inverse.maps import permutations
from eegmeg_fenicsx.pipeline.study import places
from eegmeg_fenicsx.pipeline.study.grid import common_grid
from eegmeg_fenicsx.pipeline.study.records import Record

LEVEL = 0.05
BINS = 25  # of the window. The background is slow, so that longer ones gain nothing.
_SAME_PATTERN = 0.7  # the least cosine between the maps of two bins that belong to one effect
_MOST_EFFECTS = 6
_THINNING = 6  # the test takes every sixth point, since the maps are smooth
_REACHES = (0, 2 * permutations.SURROUNDINGS, 2 * permutations.SMOOTHING)  # bins that each scale draws on
_SLACK = 2  # bins by which such a scale's peak may miss the effect's

type Reader = Callable[[], Sequence[Record]]  # gives one person's sittings


@dataclass(frozen=True, eq=False)
class Effect:
    """`window` is in seconds, and `mni` and the 90% `radius` in metres. `bins` are those of the window.

    An effect in both hemispheres is two of these, which are `bilateral`.
    """

    p: float
    window: tuple[float, float]
    bins: slice
    mni: Floats
    radius: float
    bilateral: bool


@dataclass(frozen=True, eq=False)
class Tested:
    """A test and what it found.

    Attributes:
        outcome: The test's heights, and what permutations reach.
        edges: Of the time bins, in seconds.
        mean: (points, components, bins), of the people or of the first group minus the second. It is a
            current in A·m, or a band's relative change, or the logarithm of its power.
        statistic: (points, bins), the mean's squared norm over its variance.
        effects: Strongest first.
    """

    outcome: permutations.Outcome
    edges: Floats
    mean: Floats
    statistic: Floats
    effects: list[Effect]

    @property
    def p(self) -> float:
        return self.outcome.p(self.outcome.heights.max())


def run_test(groups: Sequence[Sequence[Reader]], count: int, seed: int) -> Tested:
    """Test one group against zero, or two against each other, with `count` permutations."""
    people = [read for group in groups for read in group]
    edges, first = _edges(people), len(groups[0])
    thinned, means, variances, reached = zip(*(_gathered(group, edges) for group in groups), strict=True)
    values, mean, variance = np.concatenate(thinned), means[0] - sum(means[1:]), sum(variances)
    # Where some heads have no sources, groups would differ by their heads.
    shared = np.all(reached, axis=0) if groups[1:] else np.ones(len(mean), bool)
    if not shared[::_THINNING].any():
        raise ValueError("The people's sources have no place in common, so their groups cannot be compared.")
    mean, values = mean * shared[:, None, None], values[:, shared[::_THINNING]]
    if groups[1:]:
        outcome = permutations.between_groups(values, first, count, seed)
    else:
        outcome = permutations.within_people(values, count, seed)
    effects = []
    for bins, p in _stretches(outcome, mean):
        window = float(edges[bins.start]), float(edges[bins.stop])
        place = _place(groups, window, edges[1] - edges[0], shared, seed)
        sizes = np.linalg.norm(mean[..., bins].mean(axis=2), axis=1)
        for centre in sorted(place.centres, key=lambda each: -sizes[common_grid().nearest(each)]):
            effects.append(Effect(p, window, bins, centre, place.radius, len(place.centres) > 1))
    statistic = np.square(mean).sum(axis=1) / np.where(variance > 0, variance, np.inf)[:, None]
    return Tested(outcome, edges, mean, statistic, effects)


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


def _gathered(group: Sequence[Reader], edges: Floats) -> tuple[Floats, Floats, Floats, Bools]:
    """Return the people's values at the test's points, their mean, its variance and where all have sources.

    A point's mean is of those who have sources there.
    """
    thinned, sums, squares, counts = [], np.zeros(()), np.zeros(()), np.zeros(())
    for read in group:
        values = _binned(read(), edges)
        thinned.append(values[::_THINNING].astype(np.float32))
        sums, squares = sums + values, squares + np.square(values).sum(axis=1).mean(axis=1)
        counts = counts + values.any(axis=(1, 2))
    mean = sums / counts.clip(1)[:, None, None]
    scatter = squares / counts.clip(1) - np.square(mean).sum(axis=1).mean(axis=1)
    return np.array(thinned), mean, scatter * (counts > 1) / (counts - 1).clip(1), counts == len(group)


def _binned(sittings: Sequence[Record], edges: Floats) -> Floats:
    """Return a person's (points, components, bins)."""
    if not len(sittings[0].times):
        return averaged(sittings, _band_value)[:, None, None]
    return averaged(sittings, lambda it: it.currents(it.contrast @ _means(it.times, list(pairwise(edges)))))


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
    """Return each effect's bins and p, smallest first: where it keeps its pattern and half of its size.

    A height that draws on the bins of a stronger effect may be its echo, and gives no other.
    """
    heights, found = outcome.heights, []
    maps, taken = mean.reshape(-1, mean.shape[2]), np.zeros(mean.shape[2], bool)
    sizes = np.linalg.norm(maps, axis=0).clip(1e-300)
    for scale, at in sorted(np.ndindex(heights.shape), key=lambda each: -heights[each]):
        if (p := outcome.p(float(heights[scale, at]))) > LEVEL:
            break
        distances = np.abs(np.arange(len(taken)) - at)
        if taken[distances <= _REACHES[scale]].any():
            continue
        peak = int(np.where(distances <= min(_REACHES[scale], _SLACK), heights[0], -1).argmax())
        along = maps[:, peak] / sizes[peak] @ maps
        alike = ~taken & (along > _SAME_PATTERN * sizes)
        found.append((_run_around(peak, alike & (along >= along[peak] / 2)), p))
        taken[_run_around(peak, alike)] = True
    return found[:_MOST_EFFECTS]


def _run_around(peak: int, members: Bools) -> slice:
    gaps = np.flatnonzero(~members)
    return slice(gaps[gaps < peak].max(initial=-1) + 1, gaps[gaps > peak].min(initial=len(members)))


def _place(
    groups: Sequence[Sequence[Reader]], window: tuple[float, float], width: float, shared: Bools, seed: int
) -> places.Place:
    """Only within people does each of them have a field of the effect, to which a source can be fitted."""
    is_band = not len(groups[0][0]()[0].times)
    if len(groups) == 1 and not is_band:
        likelihoods = partial(places.log_likelihoods, span=window, margin=2 * width)
        return places.place_of_people(np.array([averaged(read(), likelihoods) for read in groups[0]]), seed)

    def mapped(sittings: Sequence[Record]) -> Floats:
        if is_band:
            return averaged(sittings, _band_amplitude)[:, None]
        return _binned(sittings, np.array(window))[..., 0]

    maps = [np.array([mapped(read()) for read in group]) * shared[:, None] for group in groups]
    return places.place_of_maps(maps, seed)

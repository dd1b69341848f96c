"""Which events share a source. Nothing here communicates.

The events of a group share a place and a direction of current, about which each one scatters. Groups have a
Chinese-restaurant prior, and are merged while that makes the grouping more probable.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaln, logsumexp, softmax

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.inverse.results import Source

_SCATTER = 0.008  # metres along each axis; the spikes of one focus do not all arise at one point
_CONCENTRATION = 4.0  # of von Mises and Fisher's law: directions scatter by about 40°
_STRAYS = 0.05  # the share of events whose place or direction has nothing to do with their group's
_LEAST_ODDS = 3.0  # by which an event's own data must favour its group's source over just any source
_ALIKE = 0.8  # the correlation from which two fields look the same
_PATTERNS = 2  # of a group's mean, which hold its spike
_MOST_DRAWS = 50
_MOST_PLACES = 3000  # they are then still closer than the scatter


def group_events(sources: Sequence[Source | None], locations: Floats) -> list[Ints]:
    """Return the events of each group, largest first. One whose source is like no other is in none."""
    known = np.flatnonzero([source is not None for source in sources])
    if len(known) < 2:
        return []
    places = locations[:: -(-len(locations) // _MOST_PLACES)]
    given = [source for source in sources if source is not None]
    tables = [np.array([_by_place(each, places) for each in given]), np.array([*map(_by_direction, given)])]
    labels = _merged(tables)
    labels = np.array([_best_group(tables, labels, event) for event in range(len(labels))])
    groups = [known[labels == label] for label in np.unique(labels[labels >= 0])]
    return sorted((group for group in groups if len(group) > 1), key=lambda group: (-len(group), group[0]))


def with_like_fields(groups: Sequence[Ints], windows: Floats) -> list[Ints]:
    """Add the events that are too weak to place, by their (events, channels, times) signals at the sensors.

    Each joins the group whose field is most like its own, if any is. The rest are one further group if most
    are like the others, and else none: a group picked for its likeness would make a source of noise.
    """
    from scipy.signal import detrend  # slow to import, and every run of localize imports this module

    windows = detrend(windows, axis=2)
    course = np.linalg.eigh(np.einsum("ecs,ect->st", windows, windows))[1][:, -1]
    fields = windows @ course
    means, grown = [fields[group].mean(axis=0) for group in groups], [[*group] for group in groups]
    rest: list[int] = []
    for event in sorted(set(range(len(fields))).difference(*grown)):
        likeness = [_cosine(fields[event], mean) for mean in means]
        (grown[np.argmax(likeness)] if max(likeness, default=0) >= _ALIKE else rest).append(event)
    total = fields[rest].sum(axis=0)
    if len(rest) > 2 and np.median([_cosine(fields[it], total - fields[it]) for it in rest]) >= _ALIKE:
        grown.append(rest)
    return sorted(map(np.sort, grown), key=lambda group: (-len(group), group[0]))


def lags(windows: Floats) -> Ints:
    """Return by how many samples each of these whitened (events, channels, times) is later than the rest."""
    patterns = np.linalg.svd(windows.mean(axis=0), full_matrices=False)[0][:, :_PATTERNS]
    moments = patterns.T @ windows
    count = moments.shape[2]
    steps = np.array(sorted(range(-(count // 3), count // 3 + 1), key=abs))
    units = moments / np.maximum(np.linalg.norm(moments, axis=(1, 2), keepdims=True), np.finfo(float).tiny)
    padded = np.pad(units, ((0, 0), (0, 0), (count, count)))
    shifted = np.stack([padded[:, :, count + step : 2 * count + step] for step in steps], axis=1)
    chosen, events = np.zeros(len(moments), int), np.arange(len(moments))
    for event in np.tile(events, 3):
        others = shifted[events, chosen].sum(axis=0) - shifted[event, chosen[event]]
        chosen[event] = np.tensordot(shifted[event], others, 2).argmax()
    return steps[chosen] - int(np.median(steps[chosen]))


def _cosine(first: Floats, second: Floats) -> float:
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) or 1))


def _by_place(source: Source, places: Floats) -> Floats:
    cloud = source.draws[~np.isnan(source.draws[..., 0])]
    squares = cdist(cloud[:: -(-len(cloud) // _MOST_DRAWS)], places, "sqeuclidean")
    return _log_odds(softmax(-squares / (2 * (_SCATTER**2 + source.blur**2)), axis=1).mean(axis=0), source)


def _by_direction(source: Source) -> Floats:
    """Spikes of opposite sign, as from the two banks of a sulcus, would cancel in one average."""
    steps = np.delete(np.indices((3, 3, 3)).reshape(3, -1).T - 1.0, 13, axis=0)
    peak = source.moment[:, np.linalg.norm(source.moment, axis=0).argmax()]
    if len(peak) != 3 or not peak.any():
        return np.zeros(len(steps))
    cosines = steps @ peak / np.linalg.norm(steps, axis=1) / np.linalg.norm(peak)
    return _log_odds(softmax(_CONCENTRATION * cosines), source)


def _log_odds(probabilities: Floats, source: Source) -> Floats:
    """The log-likelihood of each value of the group's, against that of a value drawn at random."""
    telling = (1 - _STRAYS) * source.probability
    return np.log(telling * probabilities * len(probabilities) + 1 - telling)


def _merged(tables: Sequence[Floats]) -> Ints:
    """Label each event by the first of its group."""
    sums = [table.copy() for table in tables]
    beliefs = [softmax(table, axis=1) for table in sums]
    labels = np.arange(len(sums[0]))
    sizes = np.ones(len(labels))

    def gains(group: int) -> Floats:
        """The log posterior odds of its merging with each other group."""
        overlaps = [each.shape[1] * each @ each[group] for each in beliefs]
        data = np.log(np.maximum(overlaps, np.finfo(float).tiny)).sum(axis=0)
        prior = gammaln(sizes + sizes[group]) - gammaln(sizes) - gammaln(sizes[group])
        return np.where((labels == np.arange(len(labels))) & (labels != group), data + prior, -np.inf)

    odds = np.triu([gains(group) for group in range(len(labels))], 1)
    while odds.max() > 0:
        kept, gone = sorted(np.unravel_index(odds.argmax(), odds.shape))
        labels[labels == gone] = kept
        sizes[kept] += sizes[gone]
        for total, belief in zip(sums, beliefs, strict=True):
            total[kept] += total[gone]
            belief[kept] = softmax(total[kept])
        odds[gone] = odds[:, gone] = -np.inf
        odds[kept] = odds[:, kept] = gains(int(kept))
    return labels


def _best_group(tables: Sequence[Floats], labels: Ints, event: int) -> int:
    """Judge the event against each group without it. Return −1 if its own data speak for none."""
    scores = {-1: -np.inf}
    others = np.arange(len(labels)) != event
    for label in np.unique(labels[others]).tolist():
        members = others & (labels == label)
        totals = [(table[members].sum(axis=0), table[event]) for table in tables]
        odds = sum(logsumexp(total + own) - logsumexp(total) for total, own in totals)
        if odds >= np.log(_LEAST_ODDS):
            scores[label] = odds + np.log(members.sum())
    return max(scores, key=scores.__getitem__)

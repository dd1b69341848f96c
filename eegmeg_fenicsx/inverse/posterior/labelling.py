"""Turn each draw's active locations, which come in no order, into sources that keep their identity."""

from itertools import combinations

import numpy as np

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints

_STARTS = 5
_SEARCH_DRAWS = 1000


def merge_neighbours(points: Floats, amplitudes: Floats, radius: float) -> tuple[Floats, Ints]:
    """Join the active locations of a draw that lie within `radius` of a stronger one.

    One dipole often takes two locations, above all where their orientations are fixed.

    Args:
        points: (draws, places, 3), strongest first.
        amplitudes: (draws, places), zero in unused places.
        radius: In metres.

    Returns:
        The groups' centroids, in the place of their strongest member and NaN elsewhere; and for each
        place, that of its group.
    """
    draws, places = amplitudes.shape
    rows, heads = np.arange(draws), np.tile(np.arange(places), (draws, 1))
    masses, moments = np.zeros((draws, places)), np.zeros(points.shape)
    for place in range(places):
        if place:
            distances = np.linalg.norm(points[:, :place] - points[:, place, None], axis=2)
            distances[masses[:, :place] == 0] = np.inf
            heads[:, place] = np.where(distances.min(axis=1) <= radius, distances.argmin(axis=1), place)
        masses[rows, heads[:, place]] += amplitudes[:, place]
        moments[rows, heads[:, place]] += amplitudes[:, place, None] * points[:, place]
    return moments / np.where(masses > 0, masses, np.nan)[:, :, None], heads


def label_sources(points: Floats, step: float) -> Ints:
    """Match the points of all draws to as many sources as the median draw has.

    Each source is a heavy-tailed cloud that takes at most one point of a draw. Clouds and matches are
    fitted by turns, from several starts.

    Args:
        points: (draws, places, 3), NaN in unused places.
        step: The locations' spacing, below which a cloud does not shrink.

    Returns:
        (draws, sources): each source's place in each draw, or −1.
    """
    present = ~np.isnan(points[:, :, 0])
    counts = present.sum(axis=1)
    count = int(np.sort(counts)[(len(counts) - 1) // 2])
    if not count:
        return np.zeros((len(points), 0), dtype=np.int64)
    typical, some = np.flatnonzero(counts == count), points[:: 1 + len(points) // _SEARCH_DRAWS]
    fits = []
    for start in typical[np.linspace(0, len(typical) - 1, _STARTS).astype(int)]:
        centres, widths = points[start, present[start]], np.full(count, 2 * step)
        for _ in range(6):
            places, cost = _match(some, centres, widths)
            for source, place in enumerate(places.T):
                if len(cloud := some[place >= 0, place[place >= 0]]):
                    centres[source] = np.median(cloud, axis=0)
                    widths[source] = np.hypot(
                        step / 2, np.median(np.linalg.norm(cloud - centres[source], axis=1))
                    )
        fits.append((round(cost, 6), centres, widths))
    return _match(points, *min(fits, key=lambda fit: fit[0])[1:])[0]


def to_the_stronger(labels: list[Bools], centres: Floats, reach: float) -> list[Bools]:
    """Where a draw has one source in the place of two close ones, count it as the stronger.

    Else the two would share such draws, and neither might be likely, though one is certain.
    `labels` are (draws, members), the strongest first.
    """
    labels = [chosen.copy() for chosen in labels]
    for first, second in combinations(range(len(labels)), 2):
        if np.linalg.norm(centres[first] - centres[second]) < reach:
            alone = ~labels[first].any(axis=1)
            labels[first][alone], labels[second][alone] = labels[second][alone], False
    return labels


def _match(points: Floats, centres: Floats, widths: Floats) -> tuple[Ints, float]:
    """Pair sources and points in each draw, the likeliest pair first. Also return the total cost."""
    costs = np.stack([np.sum((points - centre) ** 2, axis=2) for centre in centres], axis=1)
    costs = 3 * np.log(widths)[:, None] + 3 * np.log1p(costs / widths[:, None] ** 2)  # Student's t
    costs = np.where(np.isnan(costs), np.inf, costs.round(9))
    places, total = np.full((len(points), len(centres)), -1), 0.0
    for _ in centres:
        rows = np.flatnonzero(np.isfinite(costs).any(axis=(1, 2)))
        source, place = np.divmod(costs.reshape(len(points), -1).argmin(axis=1)[rows], points.shape[1])
        places[rows, source] = place
        total += costs[rows, source, place].sum()
        costs[rows, source, :] = costs[rows, :, place] = np.inf
    return places, total

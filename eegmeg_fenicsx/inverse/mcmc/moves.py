"""Moves that create, remove and relocate sources: each proposal, then its acceptance ratio.

A source is a candidate j and a size u, and `odds` gives w(j, u), the factor by which it changes the
posterior. To compare candidates fairly, a proposal gives each its own best guess of u plus one shift
that they share, and then draws j by w to the power s, its sharpness:

    q(j, u) = logistic(u − guess_j) · w_j^s / Σ_i w_i^s.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.inverse.mcmc.odds import (
    IMPOSSIBLE,
    Conditioned,
    Index,
    Offer,
    SourceLaw,
    add_source,
    condition,
    guessed_sizes,
    inlined,
    kernel,
    log_odds,
    workspace,
)

MOST_SOURCES = 20
# Sources taken out and put in by an exchange. Each move's reverse must be listed as often.
EXCHANGES = np.array([[0, 1], [1, 0], [0, 1], [1, 0], [1, 2], [2, 1], [2, 2]])
# The place of each move in the table of tries and acceptances, which goes by the same two counts.
MOVE_NAMES = {
    "birth": (0, 1),
    "death": (1, 0),
    "split": (1, 2),
    "merge": (2, 1),
    "new pair": (2, 2),
    "resize": (1, 1),
}
# The first of a pair is placed loosely, as it does not belong where a lone source fits best.
_FIRST_SHARPNESS = np.array([1.0, 0.3, 0.1, 0.02])
_RESIZES = 4  # Metropolis steps in u for each relocation
_RESIZE_RANGE = 8  # of their uniform proposal, in widths of the shift


class Sources(NamedTuple):
    """Candidates j and sizes u, with room for MOST_SOURCES."""

    where: Ints
    sizes: Floats


@kernel
def _shift_width(offer: Offer) -> float:
    """Return the scale of the logistic law. A guess is better the more currents share its variance."""
    return 0.3 + 0.6 / np.sqrt(len(offer.grams) * len(offer.projections))


@kernel
def _log_logistic(shift: float, width: float) -> float:
    z = abs(shift) / width
    return -z - 2 * np.log1p(np.exp(-z)) - np.log(width)


@kernel
def _cumulative_chances(odds: Floats, sharpness: float) -> Floats:
    """Return the running sum of w^s, relative to the largest."""
    top, total, cumulative = odds.max(), 0.0, np.empty(len(odds))
    for i in range(len(odds)):
        gap = sharpness * (odds[i] - top)
        total += np.exp(gap) if gap > -40 else 0.0  # smaller terms are lost in rounding
        cumulative[i] = total
    return cumulative


@kernel
def _drawn(cumulative: Floats, uniform: float) -> Index:
    j = 0
    while j < len(cumulative) - 1 and cumulative[j] <= uniform * cumulative[-1]:
        j += 1
    return j


@kernel
def _move_last(sources: Sources, count: Index, uniform: float) -> None:
    """Swap a random one of the first `count` sources to the last of those places."""
    (where, sizes), i, last = sources, int(uniform * count), count - 1
    where[i], where[last], sizes[i], sizes[last] = where[last], where[i], sizes[last], sizes[i]


@kernel
def _log_weight(
    given: Conditioned,
    offer: Offer,
    law: SourceLaw,
    sources: Sources,
    slots: tuple[Index, Index],
    first_sharpness: float,
    propose: bool | np.bool_,
    rng: Generator,
) -> float:
    """Return log W = Σ log w/q for the sources in a range of slots, each given those before it.

    With `propose` they are drawn from q first. Without, W is that of proposing them as they are.
    """
    (start, stop), width, total = slots, _shift_width(offer), 0.0
    for slot in range(start, stop):
        guesses = guessed_sizes(given, offer, law)
        sharpness = 1.0 if slot == stop - 1 else first_sharpness
        if propose:
            uniform = rng.random()
            shift = width * np.log(uniform / (1 - uniform))
        else:
            shift = sources.sizes[slot] - guesses[sources.where[slot]]
        odds = log_odds(given, offer, law, np.int64(0), guesses, shift)
        cumulative = _cumulative_chances(odds, sharpness)
        if propose:
            sources.where[slot] = _drawn(cumulative, rng.random())
            sources.sizes[slot] = guesses[sources.where[slot]] + shift
        j = sources.where[slot]
        log_q = _log_logistic(shift, width) + sharpness * (odds[j] - odds.max()) - np.log(cumulative[-1])
        total += odds[j] - log_q
        if slot < stop - 1:
            add_source(given, offer, j, sources.sizes[slot])
    return total


@inlined
def _exchange(
    given: Conditioned,
    offer: Offer,
    law: SourceLaw,
    sources: Sources,
    counts: tuple[Index, Index, Index],
    rng: Generator,
) -> bool:
    """Try to replace random ones of `before` sources by new ones, so that `kept` stay and `after` result.

    The old ones are picked in one of before!/kept! orders, and the reverse move would pick the new
    ones in one of after!/kept!. So the Metropolis ratio is

        r = W(new) / W(old) · before! / after!

    For a birth that is w / (q · after). See Green (1995), and Siepmann and Frenkel (1992) for placing
    several in turn.
    """
    before, kept, after = counts
    for count in range(before, kept, -1):
        _move_last(sources, count, rng.random())
    new = Sources(sources.where.copy(), sources.sizes.copy())
    sharpness, log_ratio = _FIRST_SHARPNESS[int(rng.random() * len(_FIRST_SHARPNESS))], 0.0
    if before > kept:
        condition(given, offer, sources.where[:kept], sources.sizes[:kept])
        log_ratio -= _log_weight(given, offer, law, sources, (kept, before), sharpness, np.bool_(False), rng)
    if after > kept:
        condition(given, offer, sources.where[:kept], sources.sizes[:kept])
        log_ratio += _log_weight(given, offer, law, new, (kept, after), sharpness, np.bool_(True), rng)
    if after != before:  # by one, so before!/after! is the larger of the two, or its inverse
        log_ratio += (before - after) * np.log(max(before, after))
    if not np.log(rng.random()) < log_ratio:
        return False
    for slot in range(kept, after):
        sources.where[slot], sources.sizes[slot] = new.where[slot], new.sizes[slot]
    return True


@inlined
def _relocate(
    given: Conditioned, offer: Offer, law: SourceLaw, sources: Sources, count: Index, rng: Generator
) -> int:
    """Give a random source a new size and then a new place. Returns how many sizes were accepted.

    Sizes are proposed symmetrically, so r = w(j, u') / w(j, u). The place is drawn by w at the present
    shift from the guesses. That is a Gibbs step, so r = 1.
    """
    _move_last(sources, count, rng.random())
    last, accepted = count - 1, 0
    condition(given, offer, sources.where[:last], sources.sizes[:last])
    j, size = sources.where[last], sources.sizes[last:count]
    present = log_odds(given, offer, law, j, size, 0.0)[0]
    for _ in range(_RESIZES):
        step = _RESIZE_RANGE * _shift_width(offer) * (rng.random() - 0.5)
        proposed = log_odds(given, offer, law, j, size, step)[0]
        if np.log(rng.random()) < proposed - present:
            size[0], present, accepted = size[0] + step, proposed, accepted + 1
    guesses = guessed_sizes(given, offer, law)
    shift = size[0] - guesses[j]
    odds = log_odds(given, offer, law, np.int64(0), guesses, shift)
    if odds.max() > IMPOSSIBLE:
        sources.where[last] = _drawn(_cumulative_chances(odds, 1.0), rng.random())
        size[0] = guesses[sources.where[last]] + shift
    return accepted


@kernel
def move_sources(
    offer: Offer,
    law: SourceLaw,
    sources: Sources,
    count: int,
    exchanges: Ints,
    relocations: int,
    tally: Ints,
    rng: Generator,
) -> int:
    """Update the first `count` sources in place, and return their new number.

    Each row of `exchanges` is tried once, and then come the relocations. `tally[leaving, coming]`
    counts tries and acceptances.
    """
    given = workspace(offer, np.int64(MOST_SOURCES))
    for leaving, coming in exchanges:
        kept = count - leaving
        if kept >= 0 and kept + coming <= min(MOST_SOURCES, len(offer.places)):
            tally[leaving, coming, 0] += 1
            if _exchange(given, offer, law, sources, (count, kept, kept + coming), rng):
                tally[leaving, coming, 1] += 1
                count = kept + coming
    for _ in range(relocations if count else 0):
        tally[1, 1, 0] += _RESIZES
        tally[1, 1, 1] += _relocate(given, offer, law, sources, count, rng)
    return count

"""Moves that change the number of members, with all courses integrated out. Draw those afterwards.

Each move is weighed between the states with and without the last member, whichever way it goes.
"""

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.mcmc.focal.algebra import (
    accepts,
    add_times,
    backward,
    below,
    choose,
    copy,
    dot,
    draw,
    eliminate,
    forward,
    kernel,
    weighted_dot,
)
from eegmeg_fenicsx.inverse.mcmc.focal.courses import integrate_courses, mean_courses, regime_odds, sighting
from eegmeg_fenicsx.inverse.mcmc.focal.overlaps import renew_overlaps, swap_with_overlaps
from eegmeg_fenicsx.inverse.mcmc.focal.state import (
    BIRTH,
    DEATH,
    MERGE,
    NOBODY,
    SPLIT,
    State,
    counted,
    hint_of,
    hinted_place,
    walk,
)
from eegmeg_fenicsx.inverse.mcmc.focal.weights import field_of, pattern_prior
from eegmeg_fenicsx.inverse.model.build import Tables


@kernel
def _narrowing(tables: Tables, state: State, place: int, means: Floats) -> Floats:
    """Return L, where a Gaussian of precision L·Lᵀ has about the directions that fit the residual there."""
    own, (components, directions) = tables.sizes[place, 0], tables.data.shape
    rows, left = np.empty((own, directions)), np.empty(directions)
    gram, scatter = np.zeros((own, own)), np.zeros((own, own))
    system, seen, whitened, trace = np.empty((own, own)), np.empty(own), np.empty(own), 0.0
    for i in range(own):
        for r in range(directions):
            rows[i, r] = tables.fields[place, i, r]
    for i in range(own):
        for j in range(own):
            gram[i, j] = weighted_dot(rows[i], rows[j], state.precisions[0])
        trace += gram[i, i]
    for i in range(own):
        gram[i, i] += 1e-3 * trace + 1e-300
    root = gram.copy()
    eliminate(root, np.zeros(own), own)
    for c in range(components):
        for r in range(directions):
            left[r] = tables.data[c, r]
        for member in range(means.shape[1]):
            add_times(left, -means[c, member], state.patterns[member])
        level = np.sqrt(state.precisions[0, 0] / state.precisions[c, 0])
        for i in range(own):
            seen[i] = level * weighted_dot(rows[i], left, state.precisions[c])
        copy(whitened, seen, own)
        forward(root, whitened, own)
        energy = dot(whitened, whitened)
        for i in range(own):
            add_times(scatter[i], seen[i] * energy / (energy + 6), seen)  # loud components hold the source

    # The best direction is the first of the pencil (scatter, gram), and a turn from it loses its energy.
    best, image, energy = np.ones(own), np.empty(own), 0.0
    for _ in range(12):
        for i in range(own):
            image[i] = dot(scatter[i], best)
        forward(root, image, own)
        backward(root, image, own)
        energy = np.sqrt(dot(image, image) / dot(best, best))
        for i in range(own):
            best[i] = image[i] / (energy + 1e-300) + 1e-9
    size = 0.0
    for i in range(own):
        size += best[i] * dot(gram[i], best) / dot(best, best)
    for i in range(own):
        for j in range(own):
            system[i, j] = 0.5 * (1.01 * energy * gram[i, j] - scatter[i, j]) / size
        system[i, i] += 1
    eliminate(system, np.zeros(own), own)
    return system


@kernel
def _birth_odds(
    tables: Tables, state: State, last: int, seen: Floats, narrowing: Floats
) -> tuple[float, Floats]:
    """Return the log ratio for the birth of the last member, and its regimes' shares."""
    place, own = state.places[last], len(narrowing)
    evidence, shares = regime_odds(tables, state, tables.kinds[place], seen)
    # Directions are drawn from an angular Gaussian, or in one case of five from the prior.
    weights, square, density = state.weights[last, :own], 0.0, 1.0
    for j in range(own):
        entry = 0.0
        for i in range(j, own):
            entry += narrowing[i, j] * weights[i]
        square += entry**2
        density *= narrowing[j, j]
    density = 0.2 + 0.8 * density * (square / dot(weights, weights)) ** (-own / 2)
    return evidence + np.log(tables.chances[place] / (hint_of(state, place) * density * (last + 1))), shares


@kernel
def births_and_deaths(
    tables: Tables, state: State, overlaps: Floats, attempts: int, rng: np.random.Generator
) -> None:
    known, systems, rights, means = False, np.empty((0, 0, 0)), np.empty((0, 0)), np.empty((0, 0))
    for _ in range(attempts):
        count, is_birth = state.members[0], rng.random() < 0.5
        last = count if is_birth else count - 1
        if not 0 <= last < len(state.places):
            continue
        if is_birth:
            state.places[last] = hinted_place(state, rng)
        else:
            swap_with_overlaps(state, overlaps, below(count, rng), last)
        if not (known and is_birth):
            _, systems, rights = integrate_courses(tables, state, overlaps, last)
            means = mean_courses(systems, rights)
        place = state.places[last]
        narrowing = _narrowing(tables, state, place, means)
        if is_birth:
            weights, own = state.weights[last], len(narrowing)
            for i in range(len(weights)):
                weights[i] = rng.standard_normal()
            if rng.random() < 0.8:
                direction = np.zeros(own)
                draw(narrowing, direction, own, rng)
                length = np.sqrt(dot(weights[:own], weights) / dot(direction, direction))
                for i in range(own):
                    weights[i] = length * direction[i]
            field_of(tables, state.skull[1], place, weights, state.patterns[last])
            for r, variance in enumerate(tables.errors[place]):
                state.patterns[last, r] += np.sqrt(variance) * rng.standard_normal()
            renew_overlaps(tables, state, overlaps, last, last + 1)
        odds, shares = _birth_odds(tables, state, last, sighting(overlaps, systems, rights), narrowing)
        accepted = counted(state, BIRTH if is_birth else DEATH, accepts(odds if is_birth else -odds, rng))
        if accepted:
            state.members[0] = last + is_birth
            state.regimes[last] = choose(shares, rng)
        known = accepted != is_birth


@kernel
def _split_side(tables: Tables, state: State, overlaps: Floats, last: int) -> tuple[float, float, float]:
    """Weigh the state in which the last member has left the one before it.

    Returns the log evidence, and the mean and deviation of the share with which a merge would join them.
    """
    total, systems, rights = integrate_courses(tables, state, overlaps, last)
    seen = sighting(overlaps, systems, rights)
    evidence, _ = regime_odds(tables, state, tables.kinds[state.places[last]], seen)
    courses, pull, precision = mean_courses(systems, rights)[:, last - 1], 0.0, 1.0
    # What the last member would take of the other's course, with the other's own part put back.
    share = 0.0
    for _ in range(3):
        pull, precision = 0.0, 1.0
        for c in range(len(courses)):
            course = courses[c] / (1 + share * overlaps[c, last, last - 1] / overlaps[c, last - 1, last - 1])
            pull += course * seen[1, c]
            precision += course**2 * seen[0, c]
        share = pull / precision
    return total + evidence, share, 1.5 / np.sqrt(precision)


@kernel
def split_or_merge(tables: Tables, state: State, overlaps: Floats, rng: np.random.Generator) -> None:
    """Part a pattern a into a₁ + t·a₂, drawn from their priors given that sum, or join two so."""
    count, is_split = state.members[0], rng.random() < 0.5
    last = count if is_split else count - 1
    if not 1 <= last < len(state.places):
        return
    if not is_split:
        swap_with_overlaps(state, overlaps, below(count, rng), last)
    swap_with_overlaps(state, overlaps, below(last, rng), last - 1)
    kept = last - 1
    old_place, old_pattern, old_weights = (
        state.places[kept],
        state.patterns[kept].copy(),
        state.weights[kept].copy(),
    )
    new_place, back = walk(tables, old_place, rng)
    if not tables.errors[old_place, 0] or not tables.chances[new_place]:
        return
    whole_place, part_place = (old_place, new_place) if is_split else (new_place, old_place)
    width = 2 * tables.fields.shape[1]
    systems, rights = np.empty((2, width, width)), np.empty((2, width))

    if is_split:
        state.places[last], share = hinted_place(state, rng), rng.standard_normal()
        whole, joined = old_pattern, integrate_courses(tables, state, overlaps, last)[0]
        parts, size = pattern_prior(
            tables, state.skull[1], part_place, state.places[last], share, whole, systems[0], rights[0]
        )
        draw(systems[0], rights[0], size, rng)
        _part(tables, state, last, part_place, share, rights[0], rng)
        renew_overlaps(tables, state, overlaps, kept, last)
        renew_overlaps(tables, state, overlaps, last, last + 1)
        parted, centre, deviation = _split_side(tables, state, overlaps, last)
    else:
        parted, centre, deviation = _split_side(tables, state, overlaps, last)
        share = centre + deviation * rng.standard_normal()
        add_times(state.patterns[kept], share, state.patterns[last])
        renew_overlaps(tables, state, overlaps, kept, count)
        whole, joined = state.patterns[kept], integrate_courses(tables, state, overlaps, last)[0]
        parts = pattern_prior(
            tables, state.skull[1], part_place, state.places[last], share, whole, systems[0], rights[0]
        )[0]
    alone, size = pattern_prior(
        tables, state.skull[1], whole_place, NOBODY, 0.0, whole, systems[1], rights[1]
    )

    place = state.places[last]
    odds = parted + parts - joined - alone + (back if is_split else -back)
    odds += np.log(tables.chances[part_place] / tables.chances[whole_place])
    odds += np.log(tables.chances[place] / (hint_of(state, place) * (last + 1)))
    odds += 0.5 * (share**2 - ((share - centre) / deviation) ** 2) - np.log(deviation)
    if not counted(state, SPLIT if is_split else MERGE, accepts(odds if is_split else -odds, rng)):
        copy(state.patterns[kept], old_pattern, len(old_pattern))
        copy(state.weights[kept], old_weights, len(old_weights))
        renew_overlaps(tables, state, overlaps, kept, count)
        return
    state.members[0], state.places[kept] = last + is_split, new_place
    if is_split:
        _, factors, solved = integrate_courses(tables, state, overlaps, last)
        seen = sighting(overlaps, factors, solved)
        state.regimes[last] = choose(regime_odds(tables, state, tables.kinds[place], seen)[1], rng)
    else:
        draw(systems[1], rights[1], size, rng)
        copy(state.weights[kept], rights[1], size)


@kernel
def _part(
    tables: Tables,
    state: State,
    last: int,
    place: int,
    share: float,
    weights: Floats,
    rng: np.random.Generator,
) -> None:
    """Give the last two members these weights, and share out what is left of the pattern as their errors."""
    kept, other, own = last - 1, state.places[last], tables.sizes[place, 1]
    copy(state.weights[kept], weights, own)
    copy(state.weights[last], weights[own:], tables.sizes[other, 1])
    whole, field, new = state.patterns[kept], np.empty(tables.data.shape[1]), state.patterns[last]
    field_of(tables, state.skull[1], place, weights, field)
    field_of(tables, state.skull[1], other, weights[own:], new)
    for r in range(len(field)):
        p, q = tables.errors[place, r], tables.errors[other, r]
        left, variance = whole[r] - field[r] - share * new[r], p + share**2 * q
        new[r] += share * q * left / variance + np.sqrt(p * q / variance) * rng.standard_normal()
        whole[r] -= share * new[r]

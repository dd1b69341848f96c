"""Moves with the courses fixed and the patterns integrated out: a member's place, scale and pattern."""

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.mcmc.focal.algebra import (
    accepts,
    add_times,
    below,
    choose,
    copy,
    dot,
    draw,
    forward,
    kernel,
    light,
    log_product,
    weighted_dot,
)
from eegmeg_fenicsx.inverse.mcmc.focal.state import (
    JUMP,
    NOBODY,
    STEP,
    State,
    counted,
    hint_of,
    hinted_place,
    walk,
)
from eegmeg_fenicsx.inverse.mcmc.focal.weights import field_of, fill_columns, pattern_prior, weights_system
from eegmeg_fenicsx.inverse.model.build import Tables

_ALL_FREE = 0.25  # of the moves with a partner; in the others, only its own columns are integrated out


@kernel
def _without_errors(sums: Floats, scale: float, first: Floats, second: Floats, seen: Floats) -> float:
    """Integrate out two patterns' errors, whose variances are `first` and `second`, and fill `seen`.

    `sums` is laid out like `seen`, for the whole patterns, before the first course is scaled.
    """
    total, determinants = 0.0, np.empty(len(first))
    for r in range(len(first)):
        a, b, c = scale**2 * sums[0, r], scale * sums[1, r], sums[2, r]
        y, z, p, q = scale * sums[3, r], sums[4, r], first[r], second[r]
        area = max(a * c - b * b, 0.0)
        determinants[r] = 1 + a * p + c * q + area * p * q
        inverse = 1 / determinants[r]
        seen[0, r], seen[1, r], seen[2, r] = (a + area * q) * inverse, b * inverse, (c + area * p) * inverse
        seen[3, r], seen[4, r] = (y + q * (c * y - b * z)) * inverse, (z + p * (a * z - b * y)) * inverse
        total += y * p * seen[3, r] + z * q * seen[4, r]
    return 0.5 * (total - log_product(determinants))


@light
def add_field(state: State, member: int, sign: float) -> None:
    """Add a member's field to the residual, or take it away."""
    for c in range(len(state.residual)):
        add_times(state.residual[c], sign * state.courses[member, c], state.patterns[member])


@kernel
def _partner(state: State, member: int, rng: np.random.Generator) -> int:
    """Pick a member whose course is like this one's, since their patterns trade off. Else −1."""
    count, own = state.members[0], state.courses[member]
    weights, likeness = np.empty(len(own)), np.empty(count)
    for c in range(len(own)):
        weights[c] = state.precisions[c, 0]
    for other in range(count):
        theirs = state.courses[other]
        norms = weighted_dot(own, own, weights) * weighted_dot(theirs, theirs, weights)
        likeness[other] = (weighted_dot(own, theirs, weights) ** 2 / (norms + 1e-300)) ** 2
    likeness[member] = 0.5
    other = choose(likeness, rng)
    return -1 if other == member else other


@kernel
def _course_prior(tables: Tables, state: State, member: int, regime: int, scale: float) -> float:
    """Return the log density of the scaled course, with the Jacobian of the scaling."""
    variances, misfit = np.empty(len(state.levels)), 0.0
    for c in range(len(variances)):
        variances[c] = tables.variances[c, regime] * state.levels[c] / scale**2
        misfit += state.courses[member, c] ** 2 / variances[c]
    return -0.5 * (misfit + log_product(variances))


@kernel
def update_pattern(tables: Tables, state: State, member: int, rng: np.random.Generator) -> None:
    """Try other places and another scale for a member. Then draw its pattern, and its partner's."""
    partner, directions = _partner(state, member, rng), tables.data.shape[1]
    beside = state.places[partner] if partner >= 0 else -1
    add_field(state, member, 1.0)
    # The partner's further columns would double the work, so their field is mostly held as it is.
    free, held = 0, np.zeros(directions)
    if partner >= 0:
        free = tables.sizes[beside, int(rng.random() < _ALL_FREE)]
        state.weights[partner, :free] = 0.0
        field_of(tables, state.skull[1], beside, state.weights[partner], held)
        add_times(state.patterns[partner], -1.0, held)
        add_field(state, partner, 1.0)
    sums = np.zeros((5, directions))
    for c in range(len(tables.data)):
        s, t = state.courses[member, c], state.courses[partner, c] if partner >= 0 else 0.0
        for r in range(directions):
            precision = state.precisions[c, r]
            sums[0, r] += s * s * precision
            sums[1, r] += s * t * precision
            sums[2, r] += t * t * precision
            sums[3, r] += s * precision * state.residual[c, r]
            sums[4, r] += t * precision * state.residual[c, r]

    # Slot `now` holds the system of the state, and the other that of a proposal.
    width, now, best = 2 * tables.fields.shape[1], 0, -np.inf
    seen, systems, rights = np.empty((5, directions)), np.empty((2, width, width)), np.empty((2, width))
    rows, work, filled = np.empty((width, directions)), np.empty((width, directions)), NOBODY
    place, regime, scale = state.places[member], state.regimes[member], 1.0
    theirs, prior = tables.errors[beside], _course_prior(tables, state, member, regime, 1.0)
    # The noise's own dipoles are not reported, so fewer tries will do.
    for attempt in range(4 if tables.is_background[regime] else 14):
        new_place, new_regime, new_scale, new_prior, back, move = place, regime, scale, prior, 0.0, STEP
        if attempt == 1:
            new_place, move = hinted_place(state, rng), JUMP
            back = np.log(hint_of(state, place) / hint_of(state, new_place))
        elif attempt % 4 == 3:
            # The pattern's errors grow as its own weights shrink, so this tries how wrong the head is.
            octave = below(3, rng) - 1
            new_regime += octave
            if not 0 <= new_regime < len(tables.shapes) or tables.shapes[new_regime] != tables.shapes[regime]:
                continue
            new_scale = 2.0**octave * np.exp(rng.standard_normal() / np.sqrt(2 + len(tables.data)))
            new_prior = _course_prior(tables, state, member, new_regime, new_scale)
        elif attempt:
            new_place, back = walk(tables, place, rng)
            if new_place == place:
                continue
        kind = tables.kinds[new_place]
        value = new_prior + np.log(tables.chances[new_place] * tables.rates[kind, new_regime])
        if value == -np.inf and attempt:
            continue
        value += _without_errors(sums, new_scale, tables.errors[new_place], theirs, seen)
        own = tables.sizes[new_place, 1]
        if filled != new_place:
            fill_columns(tables, state.skull[1], new_place, rows[:own])
        if filled == NOBODY or tables.sizes[filled, 1] != own:
            fill_columns(tables, state.skull[1], beside, rows[own : own + free])
        filled = new_place
        value += weights_system(rows[: own + free], own, seen, work, systems[1 - now], rights[1 - now])
        if not attempt or counted(state, move, accepts(value - best + back, rng)):
            place, regime, scale, prior = new_place, new_regime, new_scale, new_prior
            now, best = 1 - now, value

    state.places[member], state.regimes[member] = place, regime
    add_times(state.courses[member], scale - 1, state.courses[member])
    weights, own = rights[now], tables.sizes[place, 1]
    draw(systems[now], weights, own + free, rng)
    copy(state.weights[member], weights, own)
    field_of(tables, state.skull[1], place, weights, state.patterns[member])
    other = state.patterns[partner] if partner >= 0 else np.zeros(directions)
    if partner >= 0:
        copy(state.weights[partner], weights[own:], free)
        field_of(tables, state.skull[1], beside, state.weights[partner], other)
        add_times(other, -1.0, held)
    _add_errors(sums, scale, tables.errors[place], theirs, state.patterns[member], other, rng)
    add_field(state, member, -1.0)
    if partner >= 0:
        add_field(state, partner, -1.0)
        add_times(other, 1.0, held)


@kernel
def _add_errors(
    sums: Floats,
    scale: float,
    first: Floats,
    second: Floats,
    one: Floats,
    other: Floats,
    rng: np.random.Generator,
) -> None:
    """Draw the errors of two patterns, given their F·w in `one` and `other`, and add them."""
    for r in range(len(first)):
        a, b, c = scale**2 * sums[0, r], scale * sums[1, r], sums[2, r]
        p, q = np.sqrt(first[r]), np.sqrt(second[r])
        y = p * (scale * sums[3, r] - a * one[r] - b * other[r])
        z = q * (sums[4, r] - b * one[r] - c * other[r])
        l11 = np.sqrt(1 + a * p * p)
        l21 = b * p * q / l11
        l22 = np.sqrt(max(1 + c * q * q - l21 * l21, 1.0))
        y /= l11
        z = ((z - l21 * y) / l22 + (rng.standard_normal() if c else 0.0)) / l22
        one[r] += p * (y + rng.standard_normal() - l21 * z) / l11
        other[r] += q * z


@kernel
def shear(tables: Tables, state: State, member: int, rng: np.random.Generator) -> None:
    """Take some of each other pattern from this member's, and give as much of its course to the other's.

    The data cannot tell, so only the priors do. With strong data, no other move would unmix two sources.
    """
    place, columns = state.places[member], tables.fields.shape[1]
    errors, pattern, course = (
        tables.errors[place],
        state.patterns[member],
        state.courses[member],
    )
    if state.members[0] < 2 or not errors[0]:
        return
    system, right, theirs = np.empty((columns, columns)), np.empty(columns), np.empty(columns)
    weighted, inverses = np.empty(len(pattern)), np.empty(len(course))
    size = pattern_prior(tables, state.skull[1], place, NOBODY, 0.0, pattern, system, right)[1]
    rows = np.empty((size, len(pattern)))
    fill_columns(tables, state.skull[1], place, rows)
    for other in range(state.members[0]):
        if other == member:
            continue
        for r in range(len(weighted)):
            weighted[r] = state.patterns[other, r] / errors[r]
        for i in range(size):
            theirs[i] = dot(rows[i], weighted)
        forward(system, theirs, size)
        for c in range(len(inverses)):
            inverses[c] = 1 / (tables.variances[c, state.regimes[other]] * state.levels[c])
        precision = max(dot(weighted, state.patterns[other]) - dot(theirs[:size], theirs[:size]), 0.0)
        precision += weighted_dot(course, course, inverses)
        pull = dot(weighted, pattern) - dot(theirs[:size], right[:size])
        pull -= weighted_dot(course, state.courses[other], inverses)
        share = pull / precision + rng.standard_normal() / np.sqrt(precision)
        add_times(pattern, -share, state.patterns[other])
        add_times(right[:size], -share, theirs[:size])
        add_times(state.courses[other], share, course)
    draw(system, right, size, rng)
    copy(state.weights[member], right, size)

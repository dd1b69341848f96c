"""The move of the skull's conductivity, which all members in the brain share."""

import numpy as np

from eegmeg_fenicsx.inverse.mcmc.focal.algebra import (
    accepts,
    add_times,
    below,
    copy,
    draw,
    kernel,
    weighted_dot,
)
from eegmeg_fenicsx.inverse.mcmc.focal.state import NOBODY, State
from eegmeg_fenicsx.inverse.mcmc.focal.weights import pattern_prior
from eegmeg_fenicsx.inverse.model.build import Tables

_TRIES = 3


@kernel
def update_skull(tables: Tables, state: State, rng: np.random.Generator) -> None:
    """Sources keep their patterns, which the data fix. Those of the noise's dipoles follow the skull."""
    count, columns = state.members[0], tables.fields.shape[1]
    changes, change = np.zeros((count, tables.data.shape[1])), np.zeros(tables.data.shape)
    keeps = np.zeros(count)
    for member in range(count):
        place = state.places[member]
        if place < len(tables.by_skull) and tables.is_background[state.regimes[member]]:
            for i in range(tables.by_skull.shape[1]):
                for r in range(changes.shape[1]):
                    changes[member, r] += state.weights[member, i] * tables.by_skull[place, i, r]
            for c in range(len(change)):
                add_times(change[c], state.courses[member, c], changes[member])
        else:
            keeps[member] = place < len(tables.by_skull)
    pull, precision = 0.0, 0.0
    for c in range(len(change)):
        pull += weighted_dot(change[c], state.residual[c], state.precisions[c])
        precision += weighted_dot(change[c], change[c], state.precisions[c])

    system, right, old, best = np.empty((columns, columns)), np.empty(columns), state.skull[1], -np.inf
    for attempt in range(1 + _TRIES):
        amount = state.skull[0] + (attempt > 0) * (0.1, 0.3, 0.6)[below(3, rng)] * rng.standard_normal()
        slopes = np.expm1(amount) / ((1 - tables.skull[1]) * np.exp(amount) + tables.skull[1])
        value = (slopes - old) * (pull - 0.5 * precision * (slopes - old))
        value -= 0.5 * ((amount - tables.skull[2]) / tables.skull[0]) ** 2
        for member in range(count):
            if keeps[member]:
                place, pattern = state.places[member], state.patterns[member]
                value += pattern_prior(tables, slopes, place, NOBODY, 0.0, pattern, system, right)[0]
        if not attempt or accepts(value - best, rng):
            state.skull[0], state.skull[1], best = amount, slopes, value

    for c in range(len(change)):
        add_times(state.residual[c], old - state.skull[1], change[c])
    for member in range(count):
        place, pattern = state.places[member], state.patterns[member]
        add_times(pattern, state.skull[1] - old, changes[member])
        if keeps[member]:
            size = pattern_prior(tables, state.skull[1], place, NOBODY, 0.0, pattern, system, right)[1]
            draw(system, right, size, rng)
            copy(state.weights[member], right, size)

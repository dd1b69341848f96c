"""All moves in turn, and what is kept of each draw."""

import numpy as np

from eegmeg_fenicsx.inverse.mcmc.focal.algebra import (
    add_times,
    below,
    entry,
    light,
    log_product,
    weighted_dot,
)
from eegmeg_fenicsx.inverse.mcmc.focal.births import births_and_deaths, split_or_merge
from eegmeg_fenicsx.inverse.mcmc.focal.courses import draw_courses, update_regime
from eegmeg_fenicsx.inverse.mcmc.focal.noise import set_precisions, update_noise
from eegmeg_fenicsx.inverse.mcmc.focal.overlaps import set_overlaps
from eegmeg_fenicsx.inverse.mcmc.focal.patterns import shear, update_pattern
from eegmeg_fenicsx.inverse.mcmc.focal.skull import update_skull
from eegmeg_fenicsx.inverse.mcmc.focal.state import History, State, swap
from eegmeg_fenicsx.inverse.model.build import Tables
from eegmeg_fenicsx.inverse.model.rivals import BRAIN


@entry
def advance(
    tables: Tables,
    state: State,
    history: History,
    first: int,
    last: int,
    rng: np.random.Generator,
) -> None:
    """Make the sweeps of these numbers. Those below zero are the warm-up, and are not kept."""
    set_precisions(tables, state)
    overlaps = np.zeros((len(tables.data), len(state.places), len(state.places) + 1))
    for number in range(first, last):
        set_overlaps(tables, state, overlaps)
        births_and_deaths(tables, state, overlaps, 4, rng)
        split_or_merge(tables, state, overlaps, rng)
        draw_courses(tables, state, overlaps, rng)
        for member in range(state.members[0]):  # an order that told their ages would bias the scan
            swap(state, member, below(member + 1, rng))
        for member in range(state.members[0]):
            shear(tables, state, member, rng)
            update_pattern(tables, state, member, rng)
            update_regime(tables, state, member, rng)
        if len(tables.by_skull):
            update_skull(tables, state, rng)
        update_noise(tables, state, rng)
        if number >= 0:
            _keep(tables, state, history, number)


@light
def _keep(tables: Tables, state: State, history: History, number: int) -> None:
    history.skull[number, 0], history.skull[number, 1] = state.skull[0], state.skull[1]
    for c in range(len(tables.data)):
        misfit = weighted_dot(state.residual[c], state.residual[c], state.precisions[c])
        history.log_likelihood[number] += 0.5 * (log_product(state.precisions[c]) - misfit)
        for part in range(len(state.excess)):
            history.excess[part, c] += np.exp(state.excess[part, c])
    for member in range(state.members[0]):
        place, regime, pattern = state.places[member], state.regimes[member], state.patterns[member]
        history.places[number, member], history.regimes[number, member] = place, regime
        for i in range(tables.sizes[place, 0]):
            history.weights[number, member, i] = state.weights[member, i]
        for c in range(len(tables.data)):
            course = state.courses[member, c]
            history.courses[number, member, c] = course
            history.energies[number, member] += course**2 * weighted_dot(
                pattern, pattern, state.precisions[c]
            )
            if tables.kinds[place] != BRAIN or tables.is_background[regime]:
                add_times(history.rest[c], course, pattern)

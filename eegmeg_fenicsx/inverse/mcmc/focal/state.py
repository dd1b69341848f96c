"""A chain's state, and what it keeps of each draw, as tuples of arrays that kernels can take."""

from typing import NamedTuple

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.inverse.mcmc.focal.algebra import below, kernel, light
from eegmeg_fenicsx.inverse.model.build import Tables

MOST_MEMBERS = 24
NOISES = 3  # kinds of further noise: like the baseline's, the brain's and the sensors'
MOVES = ("step", "jump", "birth", "death", "split", "merge")
# Numba would compile a kernel again for each plain int.
STEP, JUMP, BIRTH, DEATH, SPLIT, MERGE = np.arange(len(MOVES))
NOBODY = np.int64(-1)


class State(NamedTuple):
    """Members fill the first `members[0]` rows."""

    members: Ints
    places: Ints
    regimes: Ints
    weights: Floats  # w, (members, columns)
    patterns: Floats  # a, (members, directions)
    courses: Floats  # s, (members, components)
    excess: Floats  # (noises, components), the logarithm of further noise
    common: Floats  # (noises,), the centres of those
    skull: Floats  # the change of its log conductivity, and how many slopes that adds to F
    levels: Floats  # (components,), the noise relative to the baseline's, which scales the courses' prior
    precisions: Floats  # (components, directions)
    residual: Floats  # (components, directions)
    hints: Floats  # (places + 1,), the cumulative probability with which each place is proposed
    tally: Ints  # (moves, 2), tried and accepted


class History(NamedTuple):
    """Each draw's members, with −1 for the place of an absent one."""

    places: Ints  # (draws, members)
    regimes: Ints
    energies: Floats  # (draws, members), of its field in units of the noise
    weights: np.ndarray  # (draws, members, 3), of its own columns
    courses: np.ndarray  # (draws, members, components)
    log_likelihood: Floats  # (draws,)
    skull: Floats  # (draws, 2)
    excess: Floats  # (noises, components), summed over the draws, and not as logarithms
    rest: Floats  # (components, directions), the field of all but the sources, summed likewise


def empty_state(tables: Tables) -> State:
    (components, directions), columns = tables.data.shape, tables.fields.shape[1]
    return State(
        members=np.zeros(1, np.int64),
        places=np.zeros(MOST_MEMBERS, np.int64),
        regimes=np.zeros(MOST_MEMBERS, np.int64),
        weights=np.zeros((MOST_MEMBERS, columns)),
        patterns=np.zeros((MOST_MEMBERS, directions)),
        courses=np.zeros((MOST_MEMBERS, components)),
        excess=np.full((NOISES, components), tables.excess[0]),
        common=np.full(NOISES, tables.excess[0]),
        skull=np.zeros(2),
        levels=np.ones(components),
        precisions=1 / tables.quiet,
        residual=tables.data.copy(),
        hints=np.zeros(len(tables.kinds) + 1),
        tally=np.zeros((len(MOVES), 2), np.int64),
    )


def empty_history(tables: Tables, draws: int) -> History:
    shape = (draws, MOST_MEMBERS)
    return History(
        places=np.full(shape, -1),
        regimes=np.zeros(shape, np.int64),
        energies=np.zeros(shape),
        weights=np.zeros((*shape, 3), np.float32),
        courses=np.zeros((*shape, len(tables.data)), np.float32),
        log_likelihood=np.zeros(draws),
        skull=np.zeros((draws, 2)),
        excess=np.zeros((NOISES, len(tables.data))),
        rest=np.zeros(tables.data.shape),
    )


@kernel
def swap(state: State, first: int, second: int) -> None:
    state.places[first], state.places[second] = state.places[second], state.places[first]
    state.regimes[first], state.regimes[second] = state.regimes[second], state.regimes[first]
    for rows in (state.weights, state.patterns, state.courses):
        for i in range(rows.shape[1]):
            rows[first, i], rows[second, i] = rows[second, i], rows[first, i]


@light
def counted(state: State, move: int, accepted: bool) -> bool:
    state.tally[move, 0] += 1
    state.tally[move, 1] += accepted
    return accepted


@kernel
def hinted_place(state: State, rng: np.random.Generator) -> int:
    low, high, target = 0, len(state.hints) - 1, rng.random() * state.hints[-1]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if state.hints[middle] <= target else (low, middle)
    return low


@light
def hint_of(state: State, place: int) -> float:
    return (state.hints[place + 1] - state.hints[place]) / state.hints[-1]


@kernel
def walk(tables: Tables, start: int, rng: np.random.Generator) -> tuple[int, float]:
    """Take 1, 2, 4 or 8 steps between neighbours. Return the end, and the log odds of the way back."""
    first, place = tables.first_neighbour, start
    if first[start + 1] == first[start]:
        return start, 0.0
    for _ in range(1 << max(0, below(5, rng) - 1)):
        place = tables.neighbours[first[place] + below(first[place + 1] - first[place], rng)]
    return place, np.log((first[start + 1] - first[start]) / (first[place + 1] - first[place]))
